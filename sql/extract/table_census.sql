-- One row per value of the `stored` keys of a table of unit rows, with its rows, and those that meet each of `flags`.
-- Only these few values are read as `names`. A key is tidy where that changes nothing.
-- sqlfluff:templater:jinja:context:stored:{"stored_experiment": "c0", "stored_arm": "c1"}
-- sqlfluff:templater:jinja:context:names:{"experiment": "stored_experiment", "arm": "stored_arm"}
-- sqlfluff:templater:jinja:context:flags:{"unnamed": "c2 is null"}
-- noqa: disable=LT02, RF03
select
    tidied.*,
    lower(tidied.arm) as arm_key,
    case when tidied.experiment is not null and tidied.arm is not null then 1 else 0 end as has_keys,
    case when tidied.experiment = cast(tidied.stored_experiment as varchar) then 1 else 0 end as is_tidy_experiment,
    case when lower(tidied.arm) = cast(tidied.stored_arm as varchar) then 1 else 0 end as is_tidy_arm
from (
    select
        {% for name, cell in names.items() %}
        {{ cell }} as {{ name }},
        {% endfor %}
        counted.*
    from (
        select
            {% for name in stored %}
            {{ name }},
            {% endfor %}
            {% for name in flags %}
            count(is_{{ name }}) as {{ name }},
            {% endfor %}
            count(*) as row_count
        from (
            select
                {% for name, test in flags.items() %}
                case when {{ test }} then 1 end as is_{{ name }},
                {% endfor %}
                {% for name, cell in stored.items() %}
                {{ cell }} as {{ name }}{{ "," if not loop.last }}
                {% endfor %}
            from {{ relation }}
        ) as cells
        group by {{ stored | join(", ") }}
    ) as counted
) as tidied
