-- From format 4 to 5. It only adds a table.

-- While keep_vanished is off: the rows that the last run with it on had, each with the table that it is from.
create table shelved_rows as
select
    null::text as held_in,
    held.*
from (
    select * from arm_moments
    union all by name
    select * from given_effects
    union all by name
    select * from experiment_facts
    union all by name
    select * from file_arms
    union all by name
    select * from file_spans
) as held
where false;
