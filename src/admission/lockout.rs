//! A lockout stops the guessing of credentials, so its refusal must not tell a good one from a bad one.

use super::account::Account;
use super::charges::Charges;
use super::context::Context;
use super::reply::{Reply, Responder};
use super::request::{Content, RequestBody};
use super::values::{Invalid, RequestValues};
use crate::policy::Limit;
use crate::store::{Charge, Mode};
use crate::telemetry::metrics::Outcome;

/// Lets the request's one decision ask about its lockouts too.
pub(super) fn add_probes<'a>(charges: &mut Charges<'a>, values: &RequestValues<'a, '_>) -> Result<(), Invalid> {
    let (context, account) = (values.context, &values.context.account);
    for limit in context.limiter.policy.lockouts() {
        // A valid caller who names nobody is not locked out for the failures of its address.
        if context.applies(limit, account) && (account.caller().is_none() || has_subject(limit, values)?) {
            let mode = if limit.shadow { Mode::Peek } else { Mode::Probe };
            charges.push(Charge { meter: values.meter(limit, account)?, amount: 1, mode });
        }
    }
    Ok(())
}

/// What replaces any other reply during a lockout, with the charges that refused. It describes the lockouts
/// and no other limit, and where a bad credential would be locked out too, it is the very reply that one gets.
pub(super) async fn refusal<'a>(
    context: &Context<'a>,
    decided: &Charges<'a>,
    content: Content<'_>,
) -> Option<(Box<Charges<'a>>, Box<Reply<'a>>)> {
    let without_body = Content { body: RequestBody::Unread, ..content };
    let values = RequestValues::new(context, content).or_else(|_| RequestValues::new(context, without_body)).ok()?;
    let has_passed = |probe: &Charge| {
        decided.iter().any(|(charge, entry)| charge.meter.limit.id == probe.meter.limit.id && entry.reading.fits())
    };
    if probes(&values, &context.account).iter().all(has_passed) {
        return None;
    }
    let anonymous = Account::anonymous(context.limiter, context.request.client);
    let (mut account, mut refused) = (&context.account, locked_out(&values, &context.account).await?);
    if account.caller().is_some()
        && let Some(for_anyone) = locked_out(&values, &anonymous).await
    {
        (account, refused) = (&anonymous, for_anyone);
    }
    // Otherwise the metrics have counted this request's refusal already.
    if decided.refused_by().is_none() {
        refused.count_refusals(account);
    }
    let reply = Responder { context, account, charges: &refused, outcome: Outcome::Limited }.refusal();
    Some((refused, reply))
}

fn has_subject(limit: &Limit, values: &RequestValues) -> Result<bool, Invalid> {
    limit.per.values().try_fold(true, |has_all, name| Ok(values.get(name)?.is_some() && has_all))
}

/// A lockout whose subject cannot be read from the request is left out.
fn probes<'a>(values: &RequestValues<'a, '_>, account: &Account<'a>) -> Vec<Charge<'a>> {
    let context = values.context;
    let enforced = context.limiter.policy.lockouts().filter(|limit| !limit.shadow && context.applies(limit, account));
    let named = enforced.filter(|limit| matches!(has_subject(limit, values), Ok(true)));
    let meters = named.filter_map(|limit| values.meter(limit, account).ok());
    meters.map(|meter| Charge { meter, amount: 1, mode: Mode::Probe }).collect()
}

async fn locked_out<'a>(values: &RequestValues<'a, '_>, account: &Account<'a>) -> Option<Box<Charges<'a>>> {
    let mut charges = Charges::new(values.context.limiter);
    probes(values, account).into_iter().for_each(|probe| charges.push(probe));
    matches!(charges.ask().await, Ok(false)).then_some(charges)
}
