-- One row per trial and arm whose results it takes. Results that name no side are unpaired: a treatment's are its own
-- trial's, and a control's are every trial's. The others stay with their arm, on the side that they name.
select
    trials.trial,
    trials.experiment,
    trials.look,
    arms.arm_key,
    true as is_unpaired,
    if(arms.is_control, 'control', 'treatment') as side
from {{ arms }} as trials
inner join {{ arms }} as arms using (experiment, look)
where not trials.is_control and (arms.is_control or arms.trial = trials.trial)
union all by name
select
    trial,
    experiment,
    look,
    arm_key,
    false as is_unpaired
from {{ arms }}
