-- From format 1 to 2. It only adds a table, so every query written for format 1 still runs.

-- When the rows of assignments and events lie, in Unix microseconds, so that a run can tell which experiments changed.
-- A file of assignments has a row for each experiment. A log has one for each day, and for each day and metric.
-- A row without a file has the digest of all that went into its experiment.
create table file_spans (
    source text,
    file text,
    experiment text,
    metric text,
    first_moment bigint,
    last_moment bigint,
    row_count bigint,
    timed bigint,
    has_zone boolean,
    digest text
);
