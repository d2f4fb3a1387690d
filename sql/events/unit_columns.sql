-- One row per experiment and unit that is in just one arm while it runs, with a value of each of `keys`.
select
    {% for name in keys %}
    min(assignments.{{ name }}) as {{ name }},
    {% endfor %}
    assignments.experiment,
    assignments.unit,
    min(assignments.arm) as arm
from ({{ assignments }}) as assignments
inner join ({{ ends }}) as ends on assignments.experiment = ends.experiment
where assignments.moment >= ends.begun and assignments.moment < ends.ended and assignments.unit is not null
group by assignments.experiment, assignments.unit
having min(assignments.arm) = max(assignments.arm)
