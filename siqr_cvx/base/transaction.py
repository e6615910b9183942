"""What keeps a fitted estimator as it is."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from siqr_cvx.support.ledger import recording

Method = TypeVar("Method", bound=Callable[..., Any])


def all_or_nothing(fit: Method) -> Method:
    """Make `fit` leave the estimator as it was, if the call is refused; else keep its certificate."""

    @wraps(fit)
    def guarded(self: Any, *arguments: Any, **options: Any) -> Any:
        before = dict(vars(self))
        try:
            with recording() as ledger:
                result = fit(self, *arguments, **options)
        except Exception:
            vars(self).clear()
            vars(self).update(before)
            raise
        self.certificate_ = ledger.table()
        return result

    return cast(Method, guarded)
