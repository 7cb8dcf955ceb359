//! What the `infer` section allows beyond its models, once the ceilings have had their say.

use super::effective::{Effective, Inference};
use super::price::Rates;
use crate::budget::Budget;
use crate::operation::{CEILING, Reason, Refusal};
use crate::pattern::matches_name;

/// A name without its case and underscores. Gemini takes `google_search` and `googleSearch` alike,
/// and servers written in Go ignore case.
pub fn fold_name(name: &str) -> String {
    let letters = name.chars().filter(|&letter| letter != '_');
    letters.flat_map(char::to_uppercase).flat_map(char::to_lowercase).collect()
}

impl Inference {
    /// The rule that lets a tool of this type run at the provider.
    pub fn rule_for_tool(&self, kind: &str) -> Option<String> {
        let kind = fold_name(kind);
        let found = self.provider_tools.iter().find(|it| matches_name(&fold_name(it), &kind));
        found
            .map(|pattern| format!("infer.provider_tools \"{pattern}\""))
            .or_else(|| self.allow_unbounded.then(|| "infer.allow_unbounded".into()))
    }

    /// Does it allow each provider's tool that `other` lists?
    pub(super) fn covers_tools_of(&self, other: &Self) -> bool {
        other.provider_tools.iter().all(|pattern| self.rule_for_tool(pattern).is_some())
    }

    /// The highest of its files' prices, so that no file undercuts another.
    fn rates_of(&self, model: &str) -> Option<Rates> {
        self.prices.iter().filter_map(|list| list.rates_of(model)).reduce(Rates::max)
    }
}

impl Effective {
    /// Has it a budget in tokens or in money?
    pub fn budgets_models(&self) -> bool {
        Budget::OF_MODELS.iter().any(|budget| self.budgets.contains_key(budget))
    }

    /// Gives the rule that allows it.
    pub fn require_provider_tool(&self, kind: &str) -> Result<String, Refusal> {
        if self.ceilings.iter().any(|one| one.0.services.infer.rule_for_tool(kind).is_none()) {
            return Err(Reason::Missing
                .because(format!("{CEILING} does not allow the provider's tool {kind}")));
        }
        self.services.infer.rule_for_tool(kind).ok_or_else(|| {
            Reason::Missing.because(format!(
                "{kind} acts at the provider, outside the run's rules; leave it out, or add \
                 \"{kind}\" to infer.provider_tools (infer.allow_unbounded permits all)"
            ))
        })
    }

    /// The highest price that it or a ceiling gives. A budget in money needs one, and a ceiling's
    /// needs the ceiling's own.
    pub fn rates_of(&self, model: &str) -> Result<Option<Rates>, Refusal> {
        let ceilings = self.ceilings.iter().map(|one| (&one.0, CEILING));
        let mut highest = None;
        for (policy, owner) in ceilings.chain([(self, "the policy")]) {
            let rates = policy.services.infer.rates_of(model);
            highest = highest.into_iter().chain(rates).reduce(Rates::max);
            if highest.is_none() && policy.budgets.contains_key(&Budget::CostNanoUsd) {
                return Err(Reason::Budget.because(format!(
                    "{owner} has budgets.cost_usd and no price for {model}; add one to its \
                     infer.prices"
                )));
            }
        }
        Ok(highest)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::policy::TokenCounts;
    use crate::testing::{ceiling, resolved};

    fn policy(own: &Value, most: Option<Value>) -> Effective {
        let mut policy = resolved(&own.to_string());
        policy.put_under(Vec::from_iter(most.map(|most| ceiling(&most.to_string()))), &[]);
        policy
    }

    #[test]
    fn a_providers_tool_needs_the_policy_the_ceiling_and_the_parent() {
        let listing = |tools: &[&str]| json!({"infer": {"provider_tools": tools}});
        let (own, all) =
            (listing(&["web_*", "url_context"]), json!({"infer": {"allow_unbounded": true}}));
        let allows = |own: &Value, most| {
            let policy = policy(own, most);
            ["web_search", "urlContext", "mcp"].map(|it| policy.require_provider_tool(it).is_ok())
        };
        assert_eq!(allows(&own, None), [true, true, false]);
        assert_eq!(allows(&own, Some(json!({}))), [false; 3]);
        assert_eq!(allows(&own, Some(all.clone())), [true, true, false]);
        assert_eq!(allows(&all, Some(listing(&["mcp"]))), [false, false, true]);
        let fits = |tools| {
            policy(&listing(tools), None).services.under(&policy(&own, None).services).is_ok()
        };
        assert_eq!([&["web_s*"][..], &["*"], &[]].map(fits), [true, false, true]);
    }

    #[test]
    fn nobody_undercuts_the_price_of_a_budget_above() {
        let priced =
            |dollars: u32| json!({"infer": {"prices": {"m": {"input": dollars, "output": 0}}}});
        let cost = |policy: &Effective| {
            let one = TokenCounts { input: 1, ..TokenCounts::default() };
            policy.rates_of("m").map(|rates| rates.map(|it| it.cost(one))).map_err(|it| it.detail)
        };
        assert_eq!(cost(&policy(&json!({}), None)), Ok(None));
        assert_eq!(cost(&policy(&priced(0), Some(priced(2)))), Ok(Some(2000)));
        let capped = json!({"budgets": {"cost_usd": 0.5}});
        assert!(cost(&policy(&capped, None)).unwrap_err().starts_with("the policy"));
        assert!(cost(&policy(&priced(0), Some(capped))).unwrap_err().starts_with(CEILING));
        let mut sub_run = policy(&priced(0), None);
        sub_run.inherit(&policy(&priced(3), None), &[]).unwrap();
        assert_eq!(cost(&sub_run), Ok(Some(3000)));
    }
}
