-- One row per trial and age at which both of its sides were seen.
select
    sides.trial,
    ages.age
from {{ sightings }}
inner join {{ ages }} as ages using (source, experiment, snapshot)
inner join {{ sides }} as sides using (experiment, arm_key, is_unpaired)
where ages.is_latest and ages.age > 0
group by sides.trial, ages.age
having not bool_and(sides.is_unpaired) or count(distinct sides.side) = 2
