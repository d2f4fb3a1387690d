-- From format 2 to 3. It only adds a table.

-- One row per arm, snapshot and pair of terms, for the snapshots that arm_moments and given_effects do not hold.
-- For unit rows and events, the snapshot is the experiment's age in days. For a source that gives effects alone, the
-- side is 'effect' and the mean is the effect. The latest snapshot is among the rows.
create table arm_snapshots as
select * from arm_moments
where false;
