-- One row per unit that an experiment has more than once, in one arm or in several.
-- `in_test` leaves out the rows of arms that are not in the test.
-- sqlfluff:templater:jinja:context:in_test:arm <> 'false'
select
    experiment,
    unit,
    count(*) as copies,
    case when min(arm) <> max(arm) then 1 else 0 end as in_two_arms
from ({{ unit_rows }}) as unit_rows
where unit is not null and {{ in_test | default("1 = 1") }}
group by experiment, unit
having count(*) > 1
