"""The Python interface. What takes seconds to load is imported by the function that needs it."""

import errno
import json
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from cmma.common.errors import InputError
from cmma.result import model
from cmma.result.forecasting import forecast_one
from cmma.result.forecasts import Forecast
from cmma.result.impact import Impact, between
from cmma.result.plan import plan
from cmma.stats.public import fit, relevance

__all__ = ["Result", "analyze", "fit", "load_result", "relevance"]


class Result(model.Result):
    """Everything an analysis found. `to_dict()` is result.json."""

    def plan(
        self, candidate: str | Mapping[str, float], change: float | None = None, *, relative: bool = True
    ) -> model.Plan:
        """What the KPI should do if some candidates change. Later steps of a funnel follow, unless they are named.

        Args:
            candidate: One candidate's name, with its `change`; or a mapping from names to their changes.
            change: How far the named candidate moves.
            relative: Whether changes are fractions of the baselines, or in the metrics' own units.

        Raises:
            InputError: A name or a change is at fault, or a candidate has no fit.
        """
        if isinstance(candidate, Mapping) and change is not None:
            raise InputError("give either a mapping of changes, or one candidate and its change.")
        return plan(self, candidate if isinstance(candidate, Mapping) else {candidate: change}, relative=relative)

    def forecast(
        self,
        effects: Mapping[str, float],
        noise: Any,
        *,
        levels: Mapping[str, float] | None = None,
        z: float | None = None,
        age: float | None = None,
        area: str | None = None,
    ) -> Forecast:
        """One test's true effect on the KPI, and whether to ship it, wait or stop. A stored result is enough.

        Args:
            effects: The test's measured effects by metric, as absolute differences. Any may be left out, the KPI too.
                A guardrail that is left out makes the test wait, unless the run found that it comes late.
            noise: Their standard errors by metric; or their sampling covariance, as a DataFrame or as a matrix in the
                order of `effects`. With standard errors alone, the noise is taken to correlate as in past tests.
            levels: The test's control means by metric, which the relative scale needs. The default is the baselines.
            z: The z-score that shipping needs. The default is the config's `ship_z`.
            age: The test's age in days. The default is a test at its end.
            area: Its level of the covariate that `blend.fits[0].covariate` names. The default is an area with no past
                tests, which has the doubt that areas have shown.

        Raises:
            InputError: An argument is at fault, or a stored result lacks what a forecast needs.
        """
        return forecast_one(self, effects, noise, levels, z, age, area)

    def impact_between(self, since: date | str | None = None, until: date | str | None = None) -> Impact:
        """What the tests that were shipped, and ended on or between these days, added to the KPI.

        Raises:
            InputError: A day is at fault, or the result has no impact. The message then says what to add.
        """
        if self.impact is None:
            raise InputError(f"there is no impact to give, as {self.impact_reason}.")
        try:
            first, last = (date.fromisoformat(str(day)[:10]) if day else None for day in (since, until))
        except ValueError:
            raise InputError("since and until must be dates, such as 2026-01-31.") from None
        if first and last and first > last:
            raise InputError("since lies after until.")
        return between(self.impact, first, last)

    def to_html(self, path: str | Path | None = None) -> str:
        """The report, as one page that needs no network. It is also written to `path`, if that is given."""
        from cmma.report.html import render_html
        from cmma.report.model import Report

        page = render_html(Report(self))
        if path is not None:
            Path(path).write_text(page, encoding="utf-8")
        return page

    def _repr_html_(self) -> str:
        from cmma.report.html import render_fragment

        return render_fragment(self)


def analyze(config: Any = "cmma.toml", /, **settings: Any) -> Result:
    """Run every stage without Prefect, and store nothing.

    Args:
        config: The path of a cmma.toml; or a mapping with its keys, in which a source may have
            `data=DataFrame` in place of `path`; or one DataFrame of results.
        **settings: Config keys that override the file's or the mapping's. With a DataFrame they are the whole
            config, and the source's keys too: `analyze(frame, kind="units", kpi="gmv", candidates=["mrr"])`.

    Raises:
        InputError: The config or a whole source is at fault.
    """
    from cmma.config import Config, Source, load_config
    from cmma.pipeline.stages import open_analysis

    if isinstance(config, str | Path | Mapping):
        loaded = load_config(config, settings)
    else:
        source = {
            key: settings.pop(key)
            for key in list(settings)
            if key in Source.model_fields.keys() - Config.model_fields.keys()
        }
        loaded = load_config({**settings, "sources": [{**source, "data": config}]})
    with open_analysis(loaded) as analysis:
        return Result.model_construct(**dict(analysis.complete()))


def load_result(path: str | Path = "cmma-output/latest") -> Result:
    """Read a result.json, or the one in a run's folder, which may be in a bucket."""
    file: Path | str = Path(path) / "result.json" if Path(path).is_dir() else path
    try:
        document = json.loads(_from_bucket(str(file)) if "://" in str(file) else Path(file).read_bytes())
        if document["schema_version"] > model.SCHEMA_VERSION:
            raise InputError(f"{file}: a newer release wrote this result. Upgrade cmma.")
        return Result.model_validate(document)
    except OSError as error:
        raise InputError(f"{file}: can't be read: {error.strerror}. `cmma run` writes a result.") from None
    except (json.JSONDecodeError, UnicodeDecodeError, ValidationError, KeyError, TypeError):
        raise InputError(f"{file}: this is not a result.json that cmma wrote.") from None


def _from_bucket(url: str) -> bytes:
    """An output's `latest` is whatever its newest commit says."""
    from cmma.config.sections import is_bucket
    from cmma.store.bucket import Bucket

    if not is_bucket(url):
        raise InputError("a result's URL has to be in a bucket, such as s3://bucket/cmma/latest, without credentials.")
    folder, _, name = (url if url.endswith(".json") else f"{url.rstrip('/')}/result.json").rpartition("/")
    output = folder.removesuffix("/latest")
    if (text := Bucket(output).get(name) if output == folder else Bucket(output).read(f"latest/{name}")) is None:
        raise FileNotFoundError(errno.ENOENT, "there is no such object")
    return text
