# The public names. __init__.py reads this file, and imports each at its first use.

from . import constraints as constraints
from . import datasets as datasets
from . import exceptions as exceptions
from . import families as families  # type: ignore[attr-defined]  # an alias of transformations
from . import inference as inference
from . import losses as losses
from . import penalties as penalties
from . import plotting as plotting
from . import steps as steps
from . import tables as tables
from . import transformations as transformations
from . import verification as verification
from .base.contract import Fit as Fit
from .base.contract import Model as Model
from .base.estimator import QuantileRegressor as QuantileRegressor
from .base.multi_quantile import MultiQuantile as MultiQuantile
from .data.dataset import Data as Data
from .data.discrete import dither as dither
from .data.panels import as_panel as as_panel
from .models.additive.estimator import AdditiveQuantileRegressor as AdditiveQuantileRegressor
from .models.additive_index.estimator import (
    AdditiveIndexQuantileRegressor as AdditiveIndexQuantileRegressor,
)
from .models.censored.estimator import CensoredQuantileRegressor as CensoredQuantileRegressor
from .models.instrumental.estimator import (
    InstrumentalQuantileRegressor as InstrumentalQuantileRegressor,
)
from .models.joint.composite import CompositeQuantileRegressor as CompositeQuantileRegressor
from .models.joint.noncrossing import NonCrossingQuantileRegressor as NonCrossingQuantileRegressor
from .models.linear.estimator import LinearQuantileRegressor as LinearQuantileRegressor
from .models.linear.process import QuantileProcess as QuantileProcess
from .models.linear.process import quantile_process as quantile_process
from .models.local_linear.estimator import (
    LocalLinearQuantileRegressor as LocalLinearQuantileRegressor,
)
from .models.nonlinear.estimator import NonlinearQuantileRegressor as NonlinearQuantileRegressor
from .models.portfolio.problems import Portfolio as Portfolio
from .models.portfolio.problems import least_shortfall_portfolio as least_shortfall_portfolio
from .models.portfolio.problems import least_variance_portfolio as least_variance_portfolio
from .models.single_index.estimator import (
    SingleIndexQuantileRegressor as SingleIndexQuantileRegressor,
)
from .models.sliced.estimator import (
    SlicedInverseQuantileRegressor as SlicedInverseQuantileRegressor,
)
from .models.transformed.estimator import (
    TransformedQuantileRegressor as TransformedQuantileRegressor,
)
from .models.unconditional.estimator import (
    UnconditionalQuantileRegressor as UnconditionalQuantileRegressor,
)
from .problem.api import solve as solve
from .problem.atoms import check_loss as check_loss
from .smoothing.link import Link as Link
from .storage import StoredModel as StoredModel
from .storage import load as load
from .tables import read_table as read_table
from .verification import verify as verify

__version__: str
