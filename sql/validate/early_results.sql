-- The rows of `dated` that make up each early look of `arms`: those of its snapshot, and each period up to it.
select dated.* replace (arms.look as look, null::double as snapshot)
from {{ dated }} as dated
inner join {{ ages }} as ages using (source, experiment, snapshot)
inner join {{ arms }} as arms
    on dated.experiment = arms.experiment and lower(dated.arm) = arms.arm_key and ages.age <= arms.look
where dated.is_period or (ages.is_latest and ages.age = arms.look)
