# The package's public names. `__init__.py` reads this file, and imports each on first use.
from .algorithms.ppo import PPO as PPO
from .algorithms.qpo import QPO as QPO
from .algorithms.qppo import QPPO as QPPO
from .algorithms.qppo_gae import QPPOGAE as QPPOGAE
from .algorithms.reinforce import REINFORCE as REINFORCE
from .algorithms.spsa import SPSA as SPSA
from .config.algorithms import GAEConfig as GAEConfig
from .config.algorithms import PolicyGradientConfig as PolicyGradientConfig
from .config.algorithms import QPOConfig as QPOConfig
from .config.algorithms import QPPOConfig as QPPOConfig
from .config.algorithms import QPPOGAEConfig as QPPOGAEConfig
from .config.algorithms import SPSAConfig as SPSAConfig
from .config.run import PolicyConfig as PolicyConfig
from .config.run import Task as Task
from .envs.adapters.to_torchrl import make_env as make_env
from .envs.base import Rule as Rule
from .envs.base import Simulator as Simulator
from .envs.base import Step as Step
from .errors import InputError as InputError
from .errors import QppoError as QppoError
from .errors import QppoWarning as QppoWarning
from .errors import RunError as RunError
from .policies.policy import Policy as Policy
from .policies.storage import load_policy as load_policy
from .policies.storage import save_policy as save_policy
from .risk import CVaR as CVaR
from .risk import Distortion as Distortion
from .risk import MeanCVaR as MeanCVaR
from .risk import Objective as Objective
from .risk import Quantile as Quantile
from .runs.api import evaluate as evaluate
from .runs.api import make_module as make_module
from .runs.api import resume as resume
from .runs.api import train as train
from .runs.summary import Run as Run

__version__: str
