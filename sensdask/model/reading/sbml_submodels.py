"""Merging the submodels of the comp package into one model, or refusing to."""

from collections.abc import Collection
from typing import Any

import libsbml

from sensdask.errors import ModelError
from sensdask.model.reading.limits import check_submodels
from sensdask.model.reading.sbml_errors import PERHAPS_DANGLING, logged_errors, raise_first

_REMEDY = "Mend that element, or export the model flattened."
_SUMMARIES = {libsbml.CompModelFlatteningFailed, libsbml.CompFlatModelNotValid}  # name no cause
_DANGLING = {
    libsbml.CompIdRefMustReferenceObject,
    libsbml.CompMetaIdRefMustReferenceObject,
    *PERHAPS_DANGLING,
}
# Once merged, a name that its own model does not declare would mean that of another model.
_UNDECLARED = {
    libsbml.ApplyCiMustBeModelComponent,
    libsbml.InvalidSpeciesCompartmentRef,
    libsbml.InvalidSpeciesReference,
    libsbml.InvalidInitAssignSymbol,
    libsbml.InvalidAssignRuleVariable,
    libsbml.InvalidEventAssignmentVariable,
    libsbml.ConversionFactorOnSpecies,
    libsbml.L3ConversionFactorOnModel,
}
_NEEDLESS_CHECKS = (
    libsbml.LIBSBML_CAT_UNITS_CONSISTENCY,
    libsbml.LIBSBML_CAT_SBO_CONSISTENCY,
    libsbml.LIBSBML_CAT_OVERDETERMINED_MODEL,
    libsbml.LIBSBML_CAT_MODELING_PRACTICE,
)


def flatten(document: Any, ignored_ids: Collection[str]) -> None:
    """`ignored_ids` are those of elements that are never read, so references to them may fail."""
    models = [document.getModel(), *document.getPlugin("comp").getListOfModelDefinitions()]
    check_submodels(
        {
            model.getId(): [s.getModelRef() for s in model.getPlugin("comp").getListOfSubmodels()]
            for model in models
        }
    )

    def matters(error: Any) -> bool:
        if error.getErrorId() in _DANGLING:
            return not any(f"'{name}'" in error.getMessage() for name in ignored_ids)
        return error.getErrorId() not in _SUMMARIES

    if document.getModel().getPlugin("comp").getNumSubmodels():
        if (prefix := document.getPlugin("comp").getPrefix()) != "comp":  # libSBML would crash
            raise ModelError(
                f"The file gives the comp package the XML prefix {prefix!r}, under which libSBML "
                "cannot merge submodels. Rename the prefix to 'comp'."
            )
        raise_first(filter(matters, _faults_of_composition(document)), _REMEDY)
    document.getErrorLog().clearLog()
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)  # it would refuse for faults that do no harm
    status = document.convert(options)
    raise_first(filter(matters, logged_errors(document, PERHAPS_DANGLING)), _REMEDY)
    if status != libsbml.LIBSBML_OPERATION_SUCCESS:
        raise ModelError("The model's submodels cannot be merged. Export it flattened.")


def _faults_of_composition(document: Any) -> list[Any]:
    """Flattening logs only some of these: it takes any name for a conversion factor, say."""
    for category in _NEEDLESS_CHECKS:
        document.setConsistencyChecks(category, False)
    document.checkConsistency()
    return [
        error
        for error in logged_errors(document)
        if error.getPackage() == "comp" or error.getErrorId() in _UNDECLARED
    ]
