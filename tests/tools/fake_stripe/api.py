"""The routes of Stripe's API that the gateway, the tests and the guide call."""

import re

from account import DAY, StripeError, meter_of

ROUTES = []


def route(method, path, sdk_params):
    """`sdk_params` names the SDK's type for the parameters."""

    def register(handler):
        ROUTES.append((method, re.compile("/v1/" + path.replace("{}", "([^/]+)")), sdk_params, handler))
        return handler

    return register


@route("POST", "customers", "CustomerCreateParams")
def create_customer(account, params):
    return account.add("customer", "cus", description=params.get("description"), metadata=params.get("metadata", {}))


@route("GET", "customers/{}", "CustomerRetrieveParams")
def get_customer(account, params, customer):
    return account.get("customer", customer)


@route("DELETE", "customers/{}", "CustomerDeleteParams")
def delete_customer(account, params, customer):
    for subscription in list_subscriptions(account, {"customer": customer}):
        account.set_status(subscription, "canceled")
    account.emit("customer.deleted", account.get("customer", customer))
    account.objects["customer"][customer] = {"id": customer, "object": "customer", "deleted": True}
    return account.get("customer", customer)


@route("POST", "webhook_endpoints", "WebhookEndpointCreateParams")
def create_endpoint(account, params):
    return account.add("webhook_endpoint", "we", url=params["url"], secret="whsec_of_the_fake")


@route("POST", "prices", "PriceCreateParams")
def create_price(account, params):
    key, recurring = params.get("lookup_key"), params.get("recurring")
    for other in account.all("price", lookup_key=key) if key else []:
        if params.get("transfer_lookup_key") != "true":
            raise StripeError(400, f"A price already uses the lookup key {key}.")
        other["lookup_key"] = None
    if recurring:
        meter = recurring.get("meter") and account.get("billing.meter", recurring["meter"], 400)["id"]
        usage_type = recurring.get("usage_type", "licensed")
        if bool(meter) != (usage_type == "metered"):
            raise StripeError(400, "A metered price needs a meter, and no other may have one.")
        recurring = {"interval": recurring["interval"], "interval_count": 1, "meter": meter, "usage_type": usage_type}
    fields = {"active": params.get("active") != "false", "currency": params["currency"], "recurring": recurring}
    fields["unit_amount_decimal"] = params["unit_amount"]
    return account.add("price", "price", lookup_key=key, unit_amount=int(params["unit_amount"]), **fields)


@route("GET", "prices", "PriceListParams")
def list_prices(account, params):
    keys = params.get("lookup_keys")
    if keys and len(keys) > 10:
        raise StripeError(400, "You can give up to 10 lookup_keys.")
    return [price for price in account.all("price", active=True) if not keys or price["lookup_key"] in keys]


@route("GET", "prices/{}", "PriceRetrieveParams")
def get_price(account, params, price):
    return account.get("price", price)


@route("POST", "subscriptions", "SubscriptionCreateParams")
def create_subscription(account, params):
    prices = [item["price"] for item in params["items"]]
    status = "incomplete" if account.declines_cards else "active"
    return account.subscribe(params["customer"], prices, params.get("metadata", {}), status, params.get("billing_mode"))


@route("GET", "subscriptions", "SubscriptionListParams")
def list_subscriptions(account, params):
    if "customer" in params:
        account.get("customer", params["customer"], 400)
    found = account.all("subscription", customer=params.get("customer"))
    return [it for it in found if params.get("status") == "all" or it["status"] != "canceled"]


@route("GET", "subscriptions/{}", "SubscriptionRetrieveParams")
def get_subscription(account, params, subscription):
    return account.get("subscription", subscription)


@route("POST", "subscriptions/{}", "SubscriptionUpdateParams")
def update_subscription(account, params, subscription):
    subscription = account.get("subscription", subscription)
    if account.declines_cards:
        raise StripeError(402, "Your card was declined.", "card_error")
    items = subscription["items"]["data"]
    for change in params.get("items", []):
        if "id" not in change:
            items.append(account.item(change["price"]))
        elif change.get("deleted") == "true":
            items.remove(account.get("subscription_item", change["id"], 400))
        else:
            account.get("subscription_item", change["id"], 400)["price"] = account.get("price", change["price"], 400)
    return account.set_status(subscription, subscription["status"])


@route("DELETE", "subscriptions/{}", "SubscriptionCancelParams")
def cancel_subscription(account, params, subscription):
    flags = {name: params.get(name) == "true" for name in ["invoice_now", "prorate"]}
    return account.cancel(account.get("subscription", subscription), **flags)


@route("POST", "checkout/sessions", "checkout.SessionCreateParams")
def create_session(account, params):
    if len(params.get("client_reference_id", "")) > 200:
        raise StripeError(400, "client_reference_id has over 200 characters.")
    items = []
    for item in params["line_items"]:
        price = account.get("price", item["price"], 400)
        if ("quantity" in item) == bool(meter_of(price)):
            raise StripeError(400, "A metered price takes no quantity, and every other needs one.")
        if price["recurring"] and params["mode"] == "payment":
            raise StripeError(400, "A recurring price needs the mode `subscription`.")
        quantity = int(item["quantity"]) if "quantity" in item else None
        items.append({"id": f"li_{len(items)}", "object": "item", "price": price, "quantity": quantity})
    session = account.add(
        "checkout.session",
        "cs",
        mode=params["mode"],
        status="open",
        payment_status="unpaid",
        customer=params.get("customer") and account.get("customer", params["customer"], 400)["id"],
        payment_intent=None,
        subscription=None,
        metadata=params.get("metadata", {}),
        **{name: params.get(name) for name in ["client_reference_id", "success_url", "cancel_url"]},
    )
    session["url"] = f"{account.url}/checkout/{session['id']}"
    metadata = params.get("subscription_data", {}).get("metadata", {})
    account.hidden[session["id"]] = {"line_items": items, "metadata": metadata}
    return session


@route("GET", "checkout/sessions", "checkout.SessionListParams")
def list_sessions(account, params):
    return account.all("checkout.session", payment_intent=params.get("payment_intent"))


@route("GET", "checkout/sessions/{}", "checkout.SessionRetrieveParams")
def get_session(account, params, session):
    return account.get("checkout.session", session)


@route("GET", "checkout/sessions/{}/line_items", "checkout.SessionLineItemListParams")
def list_line_items(account, params, session):
    return account.hidden[account.get("checkout.session", session)["id"]]["line_items"]


@route("POST", "checkout/sessions/{}/expire", "checkout.SessionExpireParams")
def expire_session(account, params, session):
    session = account.get("checkout.session", session)
    if session["status"] != "open":
        raise StripeError(400, "Only a Checkout Session that is open can be expired.")
    session.update(status="expired", url=None)
    return session


@route("POST", "billing_portal/sessions", "billing_portal.SessionCreateParams")
def create_portal_session(account, params):
    customer = account.get("customer", params["customer"], 400)["id"]
    session = account.add("billing_portal.session", "bps", customer=customer, return_url=params.get("return_url"))
    session["url"] = f"{account.url}/billing/{session['id']}"
    return session


@route("GET", "charges", "ChargeListParams")
def list_charges(account, params):
    return account.all("charge", payment_intent=params.get("payment_intent"))


@route("GET", "disputes", "DisputeListParams")
def list_disputes(account, params):
    return account.all("dispute", payment_intent=params.get("payment_intent"))


@route("GET", "events", "EventListParams")
def list_events(account, params):
    since = max(int(params.get("created", {}).get("gte", 0)), account.now() - 30 * DAY)
    types = params.get("types")
    return [it for it in account.all("event") if it["created"] >= since and (not types or it["type"] in types)]


@route("POST", "billing/meters", "billing.MeterCreateParams")
def create_meter(account, params):
    return account.add(
        "billing.meter",
        "mtr",
        status="active",
        event_time_window=params.get("event_time_window"),
        customer_mapping=params.get("customer_mapping", {"event_payload_key": "stripe_customer_id", "type": "by_id"}),
        value_settings=params.get("value_settings", {"event_payload_key": "value"}),
        **{name: params[name] for name in ["display_name", "event_name", "default_aggregation"]},
    )


@route("GET", "billing/meters", "billing.MeterListParams")
def list_meters(account, params):
    return account.all("billing.meter", status=params.get("status"))


@route("POST", "billing/meters/{}/deactivate", "billing.MeterDeactivateParams")
def deactivate_meter(account, params, meter):
    account.get("billing.meter", meter)["status"] = "inactive"
    return account.get("billing.meter", meter)


@route("GET", "billing/meters/{}/event_summaries", "billing.MeterListEventSummariesParams")
def list_summaries(account, params, meter):
    start, end = int(params["start_time"]), int(params["end_time"])
    if start % 60 or end % 60 or start >= end:
        raise StripeError(400, "start_time and end_time must be whole minutes, in that order.")
    value = float(account.sum(account.get("billing.meter", meter)["id"], params["customer"], start, end))
    summary = {"id": "mtrusg_1", "object": "billing.meter_event_summary", "meter": meter, "aggregated_value": value}
    return [{**summary, "start_time": start, "end_time": end}]


@route("POST", "billing/meter_events", "billing.MeterEventCreateParams")
def create_meter_event(account, params):
    now, payload, identifier = account.now(), params["payload"], params.get("identifier")
    timestamp = int(params.get("timestamp", now))
    if not now - 35 * DAY <= timestamp <= now + 300:
        raise StripeError(400, "The timestamp must be within the past 35 days, or up to 5 minutes ahead.")
    if identifier and now - account.identifiers.get(identifier, -DAY) < DAY:
        message = f"An event already exists with identifier {identifier}."
        raise StripeError(400, message, headers={"Stripe-Should-Retry": "false"})
    # An event for no meter or customer gets 200, and is dropped later.
    for meter in account.all("billing.meter", event_name=params["event_name"], status="active"):
        value = payload.get(meter["value_settings"]["event_payload_key"], "")
        if not re.fullmatch(r"-?\d{1,15}", value):
            raise StripeError(400, "The value must be a number of up to 15 digits.")
        customer = payload.get(meter["customer_mapping"]["event_payload_key"])
        account.usage[meter["id"], customer].append((timestamp, int(value)))
        account.totals["events"] += 1
        account.totals["units"] += int(value)
    account.identifiers[identifier] = now
    return {"object": "billing.meter_event", "created": now, **params, "timestamp": timestamp}
