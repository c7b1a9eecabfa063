import re

import pytest

from sensdask.errors import ModelError
from sensdask.model.model import Model
from sensdask.model.structure import initial_state
from sensdask.symbolic.algebra import evaluate

SPACE = "http://www.sbml.org/sbml/level3/version1"


def composed(on_k="", deletion="", factor="", rate="k", package=None, extra=""):
    """The model holds `a`, a decay at rate 2, and `b`, which holds another called `d`."""
    declared = f'xmlns:p="{SPACE}/{package}/version1" p:required="false"' if package else ""
    deletions = f"<comp:listOfDeletions><comp:deletion {deletion}/></comp:listOfDeletions>"
    return f"""<sbml xmlns="{SPACE}/core" xmlns:comp="{SPACE}/comp/version1" comp:required="true"
  {declared} level="3" version="1">
<model id="top">
  <listOfParameters><parameter id="K" metaid="mK" value="7" constant="true">{on_k}</parameter>
  </listOfParameters>
  <comp:listOfSubmodels>
    <comp:submodel comp:id="a" comp:modelRef="decay" {factor}>
      {deletions if deletion else ""}</comp:submodel>
    <comp:submodel comp:id="b" comp:modelRef="outer"/>
  </comp:listOfSubmodels>
</model>
<comp:listOfModelDefinitions><comp:modelDefinition id="decay">
  <listOfCompartments><compartment id="cell" size="1" constant="true"/></listOfCompartments>
  <listOfSpecies><species id="X" compartment="cell" initialAmount="3" constant="false"
    hasOnlySubstanceUnits="true" boundaryCondition="false"/></listOfSpecies>
  <listOfParameters><parameter id="k" metaid="mk" value="2" constant="true"/></listOfParameters>
  <listOfReactions><reaction id="J" reversible="false" fast="false">
    <listOfReactants><speciesReference species="X" stoichiometry="1" constant="true"/>
    </listOfReactants>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply><times/><ci>{rate}</ci><ci>X</ci></apply></math></kineticLaw>
  </reaction></listOfReactions>
  <comp:listOfPorts><comp:port comp:id="port" comp:idRef="J"/></comp:listOfPorts>{extra}
</comp:modelDefinition><comp:modelDefinition id="outer">
  <comp:listOfSubmodels><comp:submodel comp:id="d" comp:modelRef="decay"/></comp:listOfSubmodels>
</comp:modelDefinition></comp:listOfModelDefinitions></sbml>"""


def replacing(reference, submodel="a", inner=""):
    inner = inner and f"<comp:sBaseRef {inner}/>"
    return f"""<comp:listOfReplacedElements><comp:replacedElement comp:submodelRef="{submodel}"
      {reference}>{inner}</comp:replacedElement></comp:listOfReplacedElements>"""


def rates(**parts):
    network = Model.from_sbml(composed(**parts)).network
    state = {**network.parameters, **initial_state(network)}
    return [evaluate(channel.propensity, state) for channel in network.channels]


@pytest.mark.parametrize("package", [None, "unheard"])
@pytest.mark.parametrize(
    "parts, expected",
    [
        ({"on_k": replacing('comp:idRef="k"')}, [21, 6]),
        ({"on_k": replacing('comp:metaIdRef="mk"')}, [21, 6]),
        ({"on_k": replacing('comp:idRef="d"', "b", 'comp:idRef="k"')}, [6, 21]),
        ({"deletion": 'comp:portRef="port"'}, [6]),
        ({"factor": 'comp:extentConversionFactor="K"'}, [42, 6]),
    ],
)
def test_references_take_effect(parts, expected, package):
    assert rates(**parts, package=package) == expected


@pytest.mark.parametrize("package", [None, "unheard"])
@pytest.mark.parametrize(
    "parts",
    [
        *(
            {"on_k": replacing(f'comp:{kind}Ref="typo"')}
            for kind in ("id", "port", "metaId", "unit")
        ),
        *({"deletion": f'comp:{kind}Ref="typo"'} for kind in ("id", "port", "metaId", "unit")),
        {"on_k": replacing('comp:idRef="k"', "typo")},
        {"on_k": replacing('comp:deletion="typo"')},
        {"on_k": replacing('comp:idRef="d"', "b", 'comp:idRef="typo"')},
        {"on_k": replacing('comp:idRef="k" comp:conversionFactor="typo"')},
        {"on_k": '<comp:replacedBy comp:submodelRef="a" comp:idRef="typo"/>'},
        {"factor": 'comp:timeConversionFactor="typo"'},
    ],
)
def test_a_reference_to_nothing_is_refused_by_name(parts, package):
    with pytest.raises(ModelError, match=r"at line \d+.*'typo'.*Mend"):
        rates(**parts, package=package)


def test_a_name_does_not_reach_into_another_model():
    with pytest.raises(ModelError, match="'K'"):
        rates(rate="K")
    with pytest.raises(ModelError, match="'a__X'"):
        rates(factor='comp:extentConversionFactor="a__X"')


@pytest.mark.parametrize(
    "package, extra",
    [
        ("layout", '<p:listOfLayouts><p:layout p:id="part"/></p:listOfLayouts>'),
        ("groups", '<p:listOfGroups><p:group p:id="part" p:kind="collection"/></p:listOfGroups>'),
        ("unheard", '<p:thing p:id="part"/>'),
    ],
)
def test_an_ignored_element_can_be_deleted(package, extra):
    assert rates(deletion='comp:idRef="part"', package=package, extra=extra) == [6, 6]


def test_another_prefix_is_refused_and_does_not_crash():
    text = re.sub(r'<comp:listOfPorts>.*|.*<comp:submodel comp:id="d".*', "", composed())
    with pytest.raises(ModelError, match="prefix 'ns1'"):
        Model.from_sbml(re.sub("comp(?=[:=])", "ns1", text))


def test_a_conversion_factor_that_merging_would_lose_is_refused():
    text = composed().replace('Definition id="decay"', 'Definition id="decay" conversionFactor="k"')
    with pytest.raises(ModelError, match="decay has a conversionFactor"):
        Model.from_sbml(text)


def test_a_call_inside_a_function_does_not_reach_into_the_main_model():
    def defined(**bodies):
        each = """<functionDefinition id="{}"><math xmlns="http://www.w3.org/1998/Math/MathML">
          <lambda><bvar><ci>x</ci></bvar>{}</lambda></math></functionDefinition>"""
        listed = "".join(each.format(*item) for item in bodies.items())
        return f"<listOfFunctionDefinitions>{listed}</listOfFunctionDefinitions>"

    def model(outer_value):
        own = defined(g="<cn>2</cn>", f="<apply><ci>g</ci><ci>x</ci></apply>")
        text = composed(rate="f</ci><ci>k</ci></apply><ci>k")
        text = text.replace("<ci>f</ci>", "<apply><ci>f</ci>").replace(
            '"decay">\n  <l', f'"decay">{own}<l'
        )
        return Model.from_sbml(
            text.replace('"top">', '"top">' + defined(g=f"<cn>{outer_value}</cn>"))
        )

    network = model(2).network
    assert (
        evaluate(network.channels[0].propensity, network.parameters | initial_state(network)) == 12
    )
    with pytest.raises(ModelError, match="calls its function g"):
        model(9)
