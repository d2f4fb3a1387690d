-- One row per file, arm as it is spelt, day, and value of `keys`, which are covariates:
-- how many assignments it has, and from when to when.
select
    {% for name in keys %}
    assignments.{{ name }},
    {% endfor %}
    assignments.file_id,
    assignments.experiment,
    assignments.label,
    count(*) as row_count,
    count(assignments.unit) as named,
    count(assignments.moment) as dated,
    min(assignments.moment) as first_moment,
    max(assignments.moment) as last_moment,
    sum(case when assignments.moment % 86400000000 = 0 then 0 else 1 end) as timed
from ({{ assignments }}) as assignments
group by
    {% for name in keys %}
    assignments.{{ name }},
    {% endfor %}
    case when assignments.moment is not null then floor(assignments.moment / 86400000000) end,
    assignments.file_id,
    assignments.experiment,
    assignments.label
