<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="tank" guid="{tank}" numberOfEventIndicators="0">
  <ModelExchange modelIdentifier="tank"/>
  <ModelVariables>
    <ScalarVariable name="level" valueReference="0" initial="exact"><Real start="3"/></ScalarVariable>
    <ScalarVariable name="flow" valueReference="1" initial="exact"><Real start="1"/></ScalarVariable>
    <ScalarVariable name="der(level)" valueReference="2"><Real derivative="1"/></ScalarVariable>
    <ScalarVariable name="der(flow)" valueReference="3"><Real derivative="2"/></ScalarVariable>
    <ScalarVariable name="pump" valueReference="4" causality="input"><Real start="2"/></ScalarVariable>
    <ScalarVariable name="pressure" valueReference="5" causality="output"><Real/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="6"/></Outputs>
    <Derivatives><Unknown index="3"/><Unknown index="4"/></Derivatives>
    <InitialUnknowns><Unknown index="3"/><Unknown index="4"/><Unknown index="6"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
