-- One row per unit that an experiment has more than once, in one arm or in several.
-- Only the rows that are `in_test` make a unit repeated. Its `copies` are all its rows.
-- sqlfluff:templater:jinja:context:in_test:arm <> 'false'
{% set arm = "case when %s then arm end" % in_test %}
select
    experiment,
    unit,
    count(*) as copies,
    case when min({{ arm }}) <> max({{ arm }}) then 1 else 0 end as in_two_arms
from ({{ unit_rows }}) as unit_rows
where unit is not null
group by experiment, unit
having count({{ arm }}) > 1
