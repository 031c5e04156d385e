from . import datasets as datasets
from . import linalg as linalg
from . import model as model
from .adapters.dask_arrays import fit_dask as fit_dask
from .adapters.frames import fit_frame as fit_frame
from .adapters.labelled import fit_xarray as fit_xarray
from .api import fit as fit
from .density import log_density as log_density
from .groups.compare import compare as compare
from .groups.comparison import Comparison as Comparison
from .options.settings import Compute as Compute
from .options.settings import Laplace as Laplace
from .options.settings import Priors as Priors
from .options.settings import Sampler as Sampler
from .reading.in_python import read as read
from .results.population import Population as Population
from .results.prediction import Prediction as Prediction
from .results.result import Result as Result
from .results.saving import load as load
from .results.saving import save as save
from .status import FitWarning as FitWarning
from .status import ResidualWarning as ResidualWarning
from .status import Status as Status

__version__: str
