-- Brings the rows of formats 1 to 3 up to date. `additive` lists globs for the files whose summaries add up.
-- sqlfluff:templater:jinja:context:additive:['*']
{% set float_name = "'^(-?\\d+)\\.0+$', '\\1'" %}
{% for table in ["given_effects", "arm_snapshots", "file_arms", "arm_moments"] %}

-- A name that was stored as 7.0 is now read as 7, and the source of rows that add up now says so.
update {{ table }} set
    experiment = regexp_replace(experiment, {{ float_name }}),
    arm = regexp_replace(arm, {{ float_name }});

update {{ table }} set source = 'additive ' || source
where not starts_with(source, 'additive ') and file in (
    select arm_moments.file
    from arm_moments, unnest({{ additive }}) as patterns (pattern)
    where ('/' || replace(arm_moments.file, chr(92), '/')) glob patterns.pattern
);
{% endfor %}

update experiment_facts set
    experiment = regexp_replace(experiment, {{ float_name }}),
    value = if(fact in ('control', 'shipped'), regexp_replace(value, {{ float_name }}), value);

-- Only GrowthBook's results name a first arm. Their snapshots are phases.
insert into experiment_facts
select * replace ('has_phases' as fact, 'true' as value, null as number)
from experiment_facts
where fact = 'first_arm';

-- The other rows served to skip unchanged experiments.
delete from file_spans
where file is not null or experiment is null or digest is not null;

update file_spans set last_moment = first_moment + 86400000000 - 1;

update read_notes set example = experiment, experiment = null
where reason = 'row_without_time';

update read_notes set example = regexp_extract(file, ' \(([^(]*)\)$', 1), file = regexp_replace(file, ' \([^(]*\)$', '')
where reason = 'stray_time';
