"""A run's suites and their results, as the JSON files that Great Expectations' own stores hold."""

import json
from importlib.metadata import version
from itertools import groupby
from typing import Any

from cmma.result.model import CheckCount, Result


def expectation_files(result: Result) -> dict[str, str]:
    """By path: `expectations/<suite>.json` and `validations/<suite>.json`."""
    assert result.run is not None
    files: dict[str, str] = {}
    meta = {"great_expectations_version": version("great-expectations")}
    checks = sorted((check for check in result.quality.checks if check.suite), key=lambda check: check.suite or "")
    for suite, group in groupby(checks, key=lambda check: check.suite):
        results = list(map(_result, group))
        passed = sum(outcome["success"] for outcome in results)
        documents = {
            "expectations": {
                "name": suite,
                "expectations": [outcome["expectation_config"] for outcome in results],
                "meta": meta,
            },
            "validations": {
                "suite_name": suite,
                "success": passed == len(results),
                "results": results,
                "statistics": {
                    "evaluated_expectations": len(results),
                    "successful_expectations": passed,
                    "unsuccessful_expectations": len(results) - passed,
                    "success_percent": 100 * passed / len(results),
                },
                "suite_parameters": {},
                "meta": meta | {"run_id": {"run_name": result.run.id, "run_time": result.run.started.isoformat()}},
            },
        }
        files |= {f"{store}/{suite}.json": json.dumps(document, indent=1) for store, document in documents.items()}
    return files


def _result(check: CheckCount) -> dict[str, Any]:
    counts = {"element_count": check.checked, "unexpected_count": check.failed}
    return {
        "success": not check.failed,
        "expectation_config": {
            "type": check.type,
            "kwargs": check.kwargs,
            "description": check.expectation,
            "meta": {},
        },
        "result": counts | {"unexpected_percent": 100 * check.failed / max(check.checked, 1)},
        "exception_info": {"raised_exception": False, "exception_message": None, "exception_traceback": None},
        "meta": {},
    }
