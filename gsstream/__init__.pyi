from .errors import InputError as InputError
from .estimation.fit import fit as fit
from .estimation.gs.online.estimator import OnlineEstimator as OnlineEstimator
from .estimation.result import Estimate as Estimate
from .formats.storage.checkpoints import load_checkpoint as load_checkpoint
from .formats.storage.checkpoints import save_checkpoint as save_checkpoint
from .injection.injector import Injector as Injector
from .injection.injector import inject as inject
from .noise.base import NoiseModel as NoiseModel
from .noise.draws import SimpleEngine as SimpleEngine
from .noise.generator import NoiseGenerator as NoiseGenerator
from .noise.gs.model import GSModel as GSModel
from .noise.model_files import load_model as load_model
from .noise.model_files import save_model as save_model
from .runtime.block import Block as Block
from .runtime.control.client import ControlClient as ControlClient
from .runtime.pipeline.supervisor import run_pipeline as run_pipeline
from .runtime.runner import run_block as run_block

__version__: str
