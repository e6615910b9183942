# The public names. __init__.py reads this file, and imports each at its first use.

from siqr_cvx.models.linear.audit import Audit as Audit
from siqr_cvx.models.linear.audit import audit as audit
from siqr_cvx.verification.cases import Case as Case
from siqr_cvx.verification.cases import battery as battery
from siqr_cvx.verification.judge import verify as verify
from siqr_cvx.verification.report import Report as Report
