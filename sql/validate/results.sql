-- One row per row that was read, in the layout of arm_moments. An effect that is given alone is the mean of the side
-- 'effect'. `position` is the order of reading.
select
    *,
    rowid as position
from arm_moments
union all by name
select
    * exclude (effect),
    'effect' as side,
    effect as mean
from given_effects
