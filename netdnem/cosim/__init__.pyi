from .controller import PandapowerController as PandapowerController
from .interval import Interval as Interval
from .simulator import MosaikSimulator as MosaikSimulator
from .stepper import Stepper as Stepper
