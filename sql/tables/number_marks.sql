-- A row for each file: how many cells show a decimal point or a decimal comma, and how many could be either.
-- Most cells need only lose their currency sign, which is far quicker than the whole of `bare_number`.
with cells as (
    select
        {{ file }} as file,
        unnest([{{ cells }}]) as cell
    from {{ relation }}
),

counted as (
    select
        file,
        cell,
        count(*) as copies,
        without_currency(cell) as unsigned
    from cells
    where contains(cell, '.') or contains(cell, ',')
    group by file, cell
),

bared as (
    select
        file,
        cell,
        copies,
        if(regexp_full_match(unsigned, '-?[\d.,]+'), unsigned, bare_number(cell)) as bare
    from counted
),

marked as (
    select
        file,
        cell,
        copies,
        fits_point(bare) as is_point,
        fits_comma(bare) as is_comma
    from bared
)

select
    file,
    sum(copies) filter (where is_point and not is_comma and cell <> '.') as points,
    sum(copies) filter (where is_comma and not is_point) as commas,
    min(cell) filter (where is_point and not is_comma) as point_example,
    min(cell) filter (where is_comma and not is_point) as comma_example,
    min(cell) filter (where is_point and is_comma and contains(cell, ',')) as unclear_comma,
    min(cell) filter (where is_point and is_comma and contains(cell, '.')) as unclear_point
from marked
group by file
