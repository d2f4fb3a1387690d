-- One row: how many cells show a decimal point or a decimal comma, and how many could be either.
with cells as (
    select unnest([{{ cells }}]) as cell
    from {{ relation }}
),

marked as (
    select
        cell,
        fits_point(bare_number(cell)) as is_point,
        fits_comma(bare_number(cell)) as is_comma
    from cells
    where contains(cell, '.') or contains(cell, ',')
)

select
    count(*) filter (where is_point and not is_comma and cell <> '.') as points,
    count(*) filter (where is_comma and not is_point) as commas,
    min(cell) filter (where is_point and not is_comma) as point_example,
    min(cell) filter (where is_comma and not is_point) as comma_example,
    min(cell) filter (where is_point and is_comma and contains(cell, ',')) as unclear_comma,
    min(cell) filter (where is_point and is_comma and contains(cell, '.')) as unclear_point
from marked
