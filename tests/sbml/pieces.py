"""Short ways to write SBML's elements. `{{formula}}` is for the fixture `write_sbml`."""


def listed(kind, *items):
    return f"<listOf{kind}>{''.join(items)}</listOf{kind}>"


def math(formula):
    return "{{" + formula + "}}"


def compartment(name="c", size=1, constant="true"):
    return f'<compartment id="{name}" size="{size}" spatialDimensions="3" constant="{constant}"/>'


def species(name, start, *, given="Amount", home="c", only="false", boundary="false"):
    return (
        f'<species id="{name}" compartment="{home}" initial{given}="{start}" hasOnlySubstanceUnits="{only}" '
        f'boundaryCondition="{boundary}" constant="false"/>'
    )


def parameters(**values):
    return listed(
        "Parameters", *(f'<parameter id="{x}" value="{y}" constant="false"/>' for x, y in values.items())
    )


def rule(kind, name, formula):
    return f'<{kind}Rule variable="{name}">{math(formula)}</{kind}Rule>'


def initially(**formulas):
    items = (f'<initialAssignment symbol="{x}">{math(y)}</initialAssignment>' for x, y in formulas.items())
    return listed("InitialAssignments", *items)


def reaction(name, reactants, products, rate, local=""):
    def references(kind, counts):
        items = [
            f'<speciesReference id="{name}_{kind}_{x}" species="{x}" stoichiometry="{n}" constant="false"/>'
            for x, n in counts.items()
        ]
        return listed(kind, *items)

    ends = references("Reactants", reactants) + references("Products", products)
    law = f"<kineticLaw>{math(rate)}{local}</kineticLaw>"
    return f'<reaction id="{name}" reversible="false">{ends}{law}</reaction>'


def event(name, trigger, *, extra="", held="true", persistent="true", early="true", **values):
    items = (f'<eventAssignment variable="{x}">{math(y)}</eventAssignment>' for x, y in values.items())
    return (
        f'<event id="{name}" useValuesFromTriggerTime="{early}">'
        f'<trigger initialValue="{held}" persistent="{persistent}">{math(trigger)}</trigger>'
        f"{extra}{listed('EventAssignments', *items)}</event>"
    )


SIR = (
    listed("Compartments", compartment())
    + listed("Species", species("S", 990), species("I", 10), species("R", 0))
    + parameters(beta=0.5, gamma=0.2)
    + listed(
        "Reactions",
        reaction("infection", {"S": 1, "I": 1}, {"I": 2}, "c * beta * S * I / 1000"),
        reaction("recovery", {"I": 1}, {"R": 1}, "c * gamma * I"),
    )
)
