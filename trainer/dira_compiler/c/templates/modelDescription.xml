<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="{{ name }}" guid="{{ guid }}"
    description="A DIRA controller, compiled from model {{ checksum }}"
    generationTool="dira compile" variableNamingConvention="structured">
  <CoSimulation modelIdentifier="{{ name }}" canHandleVariableCommunicationStepSize="true"
      canNotUseMemoryManagementFunctions="true" canGetAndSetFMUstate="true">
    <SourceFiles>
      <File name="{{ name }}_fmu.c"/>
    </SourceFiles>
  </CoSimulation>
  <LogCategories>
    <Category name="logStatusError"/>
  </LogCategories>
  <DefaultExperiment startTime="0" stopTime="{{ 1000 * info.layout.period }}" stepSize="{{ info.layout.period }}"/>
  <ModelVariables>
{% for each in variables %}
    <ScalarVariable name="{{ each.name }}" valueReference="{{ each.reference }}" description="{{ each.description }}"
        causality="{{ each.causality }}" variability="{{ each.variability }}">
      <{{ each.type }}{% if each.causality != "output" %} start="{{ each.start }}"{% endif %}/>
    </ScalarVariable>
{% endfor %}
  </ModelVariables>
  <ModelStructure>
{% for list in ("Outputs", "InitialUnknowns") %}
    <{{ list }}>
{% for each in variables %}
{% if each.causality == "output" %}
      <Unknown index="{{ loop.index }}"/>
{% endif %}
{% endfor %}
    </{{ list }}>
{% endfor %}
  </ModelStructure>
</fmiModelDescription>
