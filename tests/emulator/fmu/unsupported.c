/* The rest of the functions that FMI 2.0 wants every library to export. */
#define REFUSE(name) __attribute__((weak)) int fmi2##name(void) { return 3; /* fmi2Error */ }

const char *fmi2GetVersion(void) { return "2.0"; }
const char *fmi2GetTypesPlatform(void) { return "default"; }

REFUSE(SetDebugLogging) REFUSE(Terminate) REFUSE(Reset)
REFUSE(GetInteger) REFUSE(GetBoolean) REFUSE(GetString)
REFUSE(SetInteger) REFUSE(SetBoolean) REFUSE(SetString)
REFUSE(GetFMUstate) REFUSE(SetFMUstate) REFUSE(FreeFMUstate)
REFUSE(SerializedFMUstateSize) REFUSE(SerializeFMUstate) REFUSE(DeSerializeFMUstate)
REFUSE(GetDirectionalDerivative) REFUSE(GetEventIndicators) REFUSE(GetNominalsOfContinuousStates)
REFUSE(SetRealInputDerivatives) REFUSE(GetRealOutputDerivatives) REFUSE(CancelStep) REFUSE(GetStatus)
REFUSE(GetRealStatus) REFUSE(GetIntegerStatus) REFUSE(GetBooleanStatus) REFUSE(GetStringStatus)
