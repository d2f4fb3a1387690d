-- One row per search: each ranking metric, and what is wrong with the search, if anything.
-- As in trec_eval, gain is linear, and a relevant result below the cut-off or without a position
-- still counts in the ideal ranking and in the denominator of average precision.
with results as not materialized ({{ log_rows }}),

searches as (
    select
        experiment,
        unit,
        search,
        min(searched_at) as searched_at,
        bool_or(position < 1) as has_low_position,
        bool_or(position <> floor(position) or not isfinite(position)) as has_odd_position,
        bool_or(not isfinite({{ gains | join(" + ") }})) as has_odd_relevance,
        -- Positions up to 64 are counted as bits, which is much faster than `count(distinct)`.
        count(position) > (
            coalesce(bit_count(bit_or(case
                when position between 1 and 64 then 1::ubigint << (position::ubigint - 1)
            end)), 0)
            + count(distinct position) filter (where not position between 1 and 64)
        ) as has_repeat
    from results
    group by experiment, unit, search
),

{% for gain in gains %}
ranked_{{ gain }} as (
    select
        experiment,
        unit,
        search,
        {{ gain }} as gain,
        {{ gain }} >= {{ threshold }} as is_hit,
        case when position >= 1 then position end as place,
        row_number() over (partition by experiment, unit, search order by {{ gain }} desc) as ideal_position,
        count_if({{ gain }} >= {{ threshold }}) over (
            partition by experiment, unit, search order by position
        ) as hits_so_far
    from results
    where {{ gain }} > 0
),

scores_{{ gain }} as (
    select
        experiment,
        unit,
        {% for score in measures if score.gain == gain %}
        {% if score.measure == "ndcg" %}
        sum(gain / log2(place + 1)) filter (where place <= {{ score.cutoff }})
        / sum(gain / log2(ideal_position + 1)) filter (where ideal_position <= {{ score.cutoff }})
            as {{ score.column }},
        {% elif score.measure == "mrr" %}
        1 / min(place) filter (where is_hit and place <= {{ score.cutoff }}) as {{ score.column }},
        {% else %}
        sum(hits_so_far / place) filter (where is_hit and place <= {{ score.cutoff }}) / count_if(is_hit)
            as {{ score.column }},
        {% endif %}
        {% endfor %}
        search
    from ranked_{{ gain }}
    group by experiment, unit, search
),

{% endfor %}
judged as (
    select
        experiment,
        unit,
        search,
        searched_at,
        case
            when unit is null or search is null or experiment is null then 'search_without_id'
            when has_odd_position then 'search_with_unreadable_position'
            when has_low_position then 'search_with_position_below_1'
            when has_repeat then 'search_with_repeated_position'
            when has_odd_relevance then 'search_with_unreadable_relevance'
            when searched_at is null then 'search_without_time'
        end as fault
    from searches
)

select
    judged.experiment,
    judged.unit,
    judged.search,
    judged.searched_at,
    {% for score in measures %}
    coalesce(scores_{{ score.gain }}.{{ score.column }}, 0) as {{ score.column }},
    {% endfor %}
    judged.fault
from judged
{% for gain in gains %}
left join scores_{{ gain }}
    on
        judged.experiment = scores_{{ gain }}.experiment
        and judged.unit = scores_{{ gain }}.unit
        and judged.search = scores_{{ gain }}.search
{% endfor %}
