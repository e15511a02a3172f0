"""The MPS and AUX files of MibS and BOBILib."""
