# __init__.py reads this file, and imports each name at its first use. Loading needs no estimator.

from .loading import StoredModel as StoredModel
from .loading import load as load
from .saving import save as save
