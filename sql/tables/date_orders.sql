-- A row for each file: a date that must be day-first, one that must be month-first, and one that could be either.
with cells as (
    select
        {{ file }} as file,
        unnest([{{ cells }}]) as cell
    from {{ relation }}
),

parts as (
    select
        file,
        cell,
        date_part_at(cell, 'a') as first_part,
        date_part_at(cell, 'b') as second_part,
        regexp_matches(cell, '^\s*\d+\.') as is_dotted
    from cells
    where not regexp_matches(cell, '^\d{4}')
)

select
    file,
    min(cell) filter (where second_part <= 12 and (first_part > 12 or is_dotted)) as day_first,
    min(cell) filter (where first_part <= 12 and second_part > 12) as month_first,
    min(cell) filter (where first_part <> second_part and greatest(first_part, second_part) <= 12) as unclear
from parts
group by file
