"""Data quality, with its artifact."""

from cmma.pipeline.run import Run
from cmma.quality.validate import Validation
from cmma.report.sections.record import data_quality
from cmma.sources.extract import Extraction
from cmma.tasks.support.stage import announce, publish, stage


@stage("validate data quality")
def validate_data(run: Run, extraction: Extraction) -> Validation:
    validation = run.analysis.validate(extraction)
    quality = validation.quality
    publish(run.artifact_prefix, "Data quality", data_quality(quality, validation.excluded))
    announce(f"Validated the data: {quality.kept:,} of {quality.trials:,} trials kept")
    validation.require_trials(run.config)
    return validation
