"""The formulas that Asmamaw and Kebedow print, in the names of the study file."""

ABBREVIATIONS = {
    "k1": "alpha + epsilon + mu + rho",
    "k2": "gamma + mu + xi",
    "q": "theta + nu + mu",
    "S0": "Pi*(nu + mu) / (mu*q)",
    "routes": "k2*(sigma2*k1 + sigma1*tau*delta) + sigma3*tau*delta*alpha",
    "recovering": "(1 - tau)*k1*k2 + epsilon*tau*k2 + gamma*alpha*tau",
    "K": "k1*k2*(mu*(nu + mu)*(omega + delta + mu) + delta*mu*(1 - eta)*omega)"
    " + omega*delta*tau*(eta*mu + nu)*(alpha*(mu + xi) + k2*(mu + rho))",
    "A": "delta*(theta + nu) + 2*mu*(delta + theta + nu) + 3*mu^2",
    "B": "2*mu*delta*(theta + nu) + 3*mu^2*(delta + theta + nu) + 4*mu^3",
    "C": "3*mu^2*delta*(theta + nu) + 4*mu*(delta + theta + nu) + 5*mu^4",
    "D": "k1*k2*(delta + mu)*q*routes",
}
THRESHOLD = {
    "R0": "beta*S0 / (delta + mu) * (sigma2 + sigma1*tau*delta/k1 + sigma3*tau*delta*alpha/(k1*k2))",
    "critical beta": "mu*q*(delta + mu)*k1*k2 / (Pi*(nu + mu)*routes)",
}
ENDEMIC = {
    "S": "S0 / R0",
    "P": "(theta*S0*K + (1 - eta)*omega*mu*delta*q*recovering*S0*(R0 - 1)) / ((nu + mu)*K*R0)",
    "E": "k1*k2*mu*(omega + mu)*q*S0*(R0 - 1) / (K*R0)",
    "I": "k2*delta*mu*tau*(omega + mu)*q*S0*(R0 - 1) / (K*R0)",
    "H": "alpha*delta*mu*tau*(omega + mu)*q*S0*(R0 - 1) / (K*R0)",
    "R": "delta*mu*q*recovering*S0*(R0 - 1) / (K*R0)",
}
INDICES = {
    "beta": "1",
    "Pi": "1",
    "sigma1": "sigma1*tau*delta*k2 / routes",
    "sigma2": "sigma2*k1*k2 / routes",
    "sigma3": "sigma3*tau*delta*alpha / routes",
    "tau": "tau*delta*(sigma1*k2 + sigma3*alpha) / routes",
    "nu": "theta*nu / (q*(nu + mu))",
    "alpha": "alpha*tau*delta*(sigma3*(epsilon + mu + rho) - sigma1*k2) / (k1*routes)",
    "delta": "delta*(k2*(sigma1*tau*mu - sigma2*k1) + sigma3*tau*alpha*mu) / ((delta + mu)*routes)",
    "theta": "-theta / q",
    "epsilon": "-epsilon*tau*delta*(sigma1*k2 + sigma3*alpha) / (k1*routes)",
    "rho": "-rho*tau*delta*(sigma1*k2 + sigma3*alpha) / (k1*routes)",
    "gamma": "-sigma3*tau*delta*alpha*gamma / (k2*routes)",
    "xi": "-sigma3*tau*delta*alpha*xi / (k2*routes)",
    "mu": "(mu*D - (nu + mu)*(sigma2*A*k1^2*k2^2 + sigma1*tau*delta*((alpha + epsilon + rho)*A + B)*k2^2"
    " + sigma3*tau*delta*alpha*((gamma + xi)*(A + B) + (alpha + epsilon + rho)*B + C))) / ((nu + mu)*D)",
}
SIGNS = {
    **dict.fromkeys(["tau", "sigma1", "sigma2", "sigma3", "nu", "beta", "Pi"], 1),
    **dict.fromkeys(["xi", "theta", "rho", "mu", "gamma", "epsilon", "delta", "alpha"], -1),
}
STRONGEST = {"Pi", "beta", "sigma2", "delta", "mu", "theta", "nu"}
ADJOINT = {
    "S": "beta*(sigma2*E + sigma1*I + sigma3*H)*(lambda_S - lambda_E) + (theta + mu)*lambda_S"
    " - theta*lambda_P",
    "P": "-nu*lambda_S + (nu + mu)*lambda_P",
    "E": "-1 + beta*sigma2*S*(lambda_S - lambda_E) + (delta + mu)*lambda_E - tau*delta*lambda_I"
    " - (1 - tau)*delta*lambda_R",
    "I": "-1 + beta*sigma1*S*(lambda_S - lambda_E) + (alpha + epsilon + mu + rho)*lambda_I"
    " - alpha*lambda_H - epsilon*lambda_R",
    "H": "beta*sigma3*S*(lambda_S - lambda_E) + (gamma + mu + xi)*lambda_H - gamma*lambda_R",
    "R": "-eta*omega*lambda_S - (1 - eta)*omega*lambda_P + (omega + mu)*lambda_R",
}
UPDATE = {"theta": "S*(lambda_S - lambda_P) / 40", "alpha": "I*(lambda_I - lambda_H) / 80"}
