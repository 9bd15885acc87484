"""The parts of Muon and SOAP, which precondition a weight's rows and columns apart."""
