-- One row per experiment, arm and first day, with its `draws`: the units, or else the clusters, that were randomised.
-- Clusters in two arms are counted apart, and so are loners, the units without a cluster. The clusters of several
-- units have the figures of a `Grouping`.
-- sqlfluff:templater:jinja:context:clustered:True
-- sqlfluff:templater:jinja:context:members:select * from unit_table
-- sqlfluff:templater:jinja:context:dated:True
-- sqlfluff:templater:jinja:context:undated:-1
-- sqlfluff:templater:jinja:context:in_test:arm <> 'false'
{% if clustered %}
select
    experiment,
    arm,
    coalesce(first_day, {{ undated }}) as first_day,
    in_two_arms,
    is_loner,
    sum(case when is_loner = 1 then unit_count else 1 end) as draws,
    sum(case when is_loner = 0 and unit_count > 1 then 1 else 0 end) as shared,
    sum(case when is_loner = 0 and unit_count > 1 then unit_count else 0 end) as sharing,
    sum(case when is_loner = 0 and unit_count > 1 then same_arm / (unit_count - 1) else 0 end) as agreeing
from (
    select
        experiment,
        min(arm) as arm,
        min(first_day) as first_day,
        sum(unit_count) as unit_count,
        sum(cast(unit_count as double) * (unit_count - 1)) as same_arm,
        case when count(*) > 1 then 1 else 0 end as in_two_arms,
        case when cluster_id is null then 1 else 0 end as is_loner
    from (
        select
            experiment,
            arm,
            cluster_id,
            {{ "min(first_day)" if dated else undated }} as first_day,
            case when cluster_id is null then arm end as loner_arm,
            {{ "min(case when cluster_id is null then first_day end)" if dated else 0 }} as loner_day,
            count(*) as unit_count
        from ({{ members }}) as members
        where {{ in_test }}
        group by experiment, arm, cluster_id{{ ", case when cluster_id is null then first_day end" if dated }}
    ) as parts
    group by experiment, cluster_id, loner_arm, loner_day
) as clusters
group by experiment, arm, first_day, in_two_arms, is_loner
{% else %}
select
    experiment,
    arm,
    {{ "coalesce(first_day, %d)" % undated if dated else undated }} as first_day,
    count(*) as draws
from ({{ members }}) as members
where {{ in_test }}
group by experiment, arm{{ ", first_day" if dated }}
{% endif %}
