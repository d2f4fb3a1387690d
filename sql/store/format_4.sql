-- From format 3 to 4. It adds a column, and format_4_rows.sql then brings the stored rows up to date.

-- A cell or a day that shows what the note is about.
alter table read_notes add column example text;

-- From this format on, file_spans has one row per experiment, metric and day of a log that the experiment was joined
-- to: the day's first and last moment, and its events. By these a run tells that a log has rotated. The digest is a
-- hash of the settings that select the metric's events. The columns file, timed and has_zone are empty.
