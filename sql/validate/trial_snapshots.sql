-- One row per trial and age at which both of its sides were seen.
with seen as (
    select
        sightings.experiment,
        sightings.side,
        arms.arm,
        arms.is_control,
        snapshot_ages.age
    from sightings
    inner join snapshot_ages
        on
            sightings.source = snapshot_ages.source and sightings.experiment = snapshot_ages.experiment
            and sightings.snapshot = snapshot_ages.snapshot
    inner join some_arms as arms on sightings.experiment = arms.experiment and sightings.arm_key = arms.arm_key
    where snapshot_ages.is_latest and snapshot_ages.age > 0
),

controls as (
    select distinct
        experiment,
        age
    from seen
    where side is null and is_control
)

select distinct
    seen.experiment,
    seen.arm,
    seen.age
from seen
left join controls on seen.experiment = controls.experiment and seen.age = controls.age
where seen.side is not null or (not seen.is_control and controls.age is not null)
