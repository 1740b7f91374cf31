from .balanced.feeder import Feeder as Feeder
from .catalogue.ieee13_balanced import ieee13 as ieee13
from .catalogue.ieee13_unbalanced import ieee13_three_phase as ieee13_three_phase
from .catalogue.synthetic import generated as generated
from .errors import InputError as InputError
from .unbalanced.feeder import ThreePhaseFeeder as ThreePhaseFeeder
