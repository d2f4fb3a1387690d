"""Data quality, with its artifact."""

from cmma._run import Run
from cmma.quality._validate import Validation
from cmma.report._record import data_quality
from cmma.sources._extract import Extraction
from cmma.tasks._common import announce, publish, stage


@stage("validate data quality")
def validate_data(run: Run, extraction: Extraction) -> Validation:
    validation = run.analysis.validate(extraction)
    quality = validation.quality
    publish(run.artifact_prefix, "Data quality", data_quality(quality, validation.excluded))
    announce(f"Validated the data: {quality.kept:,} of {quality.trials:,} trials kept")
    validation.require_trials(run.config)
    return validation
