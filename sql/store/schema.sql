-- The warehouse, format 1. Never change it: a later format is a file beside this one, listed in store/warehouse.py.

create table warehouse (schema_version integer not null);

-- What was read. A row with a file belongs to that file; one without, to all its experiment's files.

-- One row per file: how it looked, the columns and metrics that it offers, and what was taken from it.
create table source_files (source text, file text, stamp text, offers text[], taken text[]);

-- One row per file of unit rows and arm.
create table file_arms (source text, file text, experiment text, arm text, row_count bigint);

-- One row per arm, snapshot and pair of terms; a term paired with itself has its mean and variance.
-- Concentration is the sum of the squares of the units' shares in the variance.
-- A source that comes in trials gives the trial's arm, and says which side of the trial a row is.
create table arm_moments (
    source text,
    file text,
    experiment text,
    arm text,
    side text,
    metric text,
    other_metric text,
    snapshot double,
    n double,
    mean double,
    covariance double,
    concentration double,
    fault text,
    detail text
);

-- One row per trial and pair of terms, from sources that give effects alone.
create table given_effects (
    source text,
    file text,
    experiment text,
    arm text,
    metric text,
    other_metric text,
    effect double,
    covariance double,
    fault text,
    detail text
);

-- One row per experiment, fact and value. Facts are covariates, control, planned_split, start and end.
create table experiment_facts (source text, file text, experiment text, fact text, value text, number double);

-- One row per cause and place: rows or cells that were left out or read in a special way.
create table read_notes (
    source text, file text, experiment text, metric text, reason text, affected bigint, total bigint
);

-- The last weekly run.

-- One row per trial and pair of terms that passed validation.
create table kept_moments (
    experiment text,
    arm text,
    metric text,
    other_metric text,
    n_control double,
    n_treatment double,
    mean_control double,
    mean_treatment double,
    covariance_control double,
    covariance_treatment double,
    given_effect double,
    given_covariance double
);

-- One row per trial and term.
create table effects (experiment text, arm text, metric text, effect double, se double);

-- Every run.

-- One row per run.
create table runs (
    run_id text, started timestamp, ad_hoc boolean, version text, config json, summary json, result json
);

-- Each run's kept_moments.
create table run_moments as
select
    null::text as run_id,
    kept_moments.*
from kept_moments;
