-- One row per file of numbered_copies.sql: its later copies, and its first copies from which a later one differs.
select
    file_id,
    sum(case when copy_number > 1 then 1 else 0 end) as copies,
    sum(case when copy_number = 1 then differs else 0 end) as conflicts,
    min(case when copy_number = 1 and differs = 1 then moment end) as conflict_moment
from ({{ numbered }}) as numbered  -- noqa: AL05
group by file_id
