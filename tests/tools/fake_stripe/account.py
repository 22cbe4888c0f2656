"""The objects of one Stripe account, and what changes them."""

import calendar
import copy
import time
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

DAY = 86_400


class StripeError(Exception):
    def __init__(self, status, message, kind="invalid_request_error", headers=None):
        self.response = (status, {"error": {"type": kind, "message": message}}, headers or {})


def add_months(anchor, months):
    start = datetime.fromtimestamp(anchor, UTC)
    year, month = divmod(start.year * 12 + start.month - 1 + months, 12)
    day = min(start.day, calendar.monthrange(year, month + 1)[1])
    return int(start.replace(year=year, month=month + 1, day=day).timestamp())


def listing(data):
    return {"object": "list", "data": data, "has_more": False, "url": ""}


def meter_of(price):
    return (price["recurring"] or {}).get("meter")


class Account:
    def __init__(self, on_event):
        self.on_event = on_event
        self.clock_file = None
        self.url = ""
        self.declines_cards = False
        # By kind and then by id, oldest first.
        self.objects = defaultdict(dict)
        # What a session was created with, and does not show.
        self.hidden = {}
        # By subscription: each billing anchor that it has had.
        self.anchors = {}
        # The subscriptions whose last period's usage Stripe has discarded.
        self.discarded = set()
        # By meter and customer: the timestamp and value of each event.
        self.usage = defaultdict(list)
        self.identifiers = {}
        self.totals = {"events": 0, "units": 0}

    def now(self):
        try:
            return int(Path(self.clock_file).read_text()) // 1_000_000
        except (TypeError, OSError):
            return int(time.time())

    def add(self, kind, prefix, **fields):
        objects = self.objects[kind]
        new = {"id": f"{prefix}_{len(objects) + 1:06}", "object": kind, "created": self.now(), **fields}
        objects[new["id"]] = new
        return new

    def get(self, kind, object_id, status=404):
        if object_id not in self.objects[kind]:
            raise StripeError(status, f"No such {kind}: '{object_id}'")
        return self.objects[kind][object_id]

    def all(self, kind, **wanted):
        """Newest first. A filter of None takes everything."""
        wanted = {name: value for name, value in wanted.items() if value is not None}
        return [it for it in reversed(self.objects[kind].values()) if all(it[k] == v for k, v in wanted.items())]

    def emit(self, kind, subject):
        self.on_event(self.add("event", "evt", type=kind, data={"object": copy.deepcopy(subject)}))

    def item(self, price):
        return self.add("subscription_item", "si", price=self.get("price", price, 400), current_period_start=self.now())

    def subscribe(self, customer, prices, metadata, status="active", billing_mode=None):
        subscription = self.add(
            "subscription",
            "sub",
            customer=self.get("customer", customer, 400)["id"],
            status=status,
            start_date=self.now(),
            ended_at=None,
            billing_cycle_anchor=self.now(),
            billing_mode=billing_mode or {"type": "flexible"},
            items=listing([self.item(price) for price in prices]),
            metadata=metadata,
        )
        self.anchors[subscription["id"]] = [self.now()]
        self.invoice(subscription["customer"], subscription["id"], billing_reason="subscription_create")
        self.emit("customer.subscription.created", subscription)
        return subscription

    def invoice(self, customer, subscription=None, **fields):
        return self.add("invoice", "in", customer=customer, subscription=subscription, **{"metadata": {}, **fields})

    def invoice_item(self, customer, amount, **fields):
        fields = {"invoice": None, "proration": False, "metadata": {}, **fields}
        return self.add("invoiceitem", "ii", customer=customer, amount=amount, **fields)

    def set_status(self, subscription, status):
        if status == "canceled":
            return self.cancel(subscription)
        subscription["status"] = status
        self.emit("customer.subscription.updated", subscription)
        return subscription

    def cancel(self, subscription, invoice_now=False, prorate=False):
        """At once. Only `invoice_now` bills the usage since the last invoice."""
        for item in subscription["items"]["data"]:
            item["current_period_start"] = self.periods(subscription)[-1][0]
        subscription.update(status="canceled", ended_at=self.now())
        if prorate:
            self.invoice_item(subscription["customer"], -1, proration=True)
        if invoice_now:
            self.invoice(subscription["customer"], subscription["id"], billing_reason="subscription_update")
        else:
            self.discarded.add(subscription["id"])
        self.emit("customer.subscription.deleted", subscription)
        return subscription

    def move_anchor(self, subscription):
        """Ends the period now, and invoices it."""
        self.anchors[subscription["id"]].append(self.now())
        subscription["billing_cycle_anchor"] = self.now()
        self.emit("customer.subscription.updated", subscription)

    def complete(self, session, is_paid=True):
        """`is_paid` is false for a bank debit, which takes days."""
        if session["status"] != "open":
            raise StripeError(400, f"This Checkout Session is {session['status']}.")
        hidden = self.hidden[session["id"]]
        if session["mode"] == "subscription":
            session["customer"] = session["customer"] or self.add("customer", "cus", metadata={})["id"]
            prices = [item["price"]["id"] for item in hidden["line_items"]]
            session["subscription"] = self.subscribe(session["customer"], prices, hidden["metadata"])["id"]
        else:
            intent = session["payment_intent"] = self.add("payment_intent", "pi")["id"]
            self.add("charge", "ch", payment_intent=intent, paid=is_paid, refunded=False, disputed=False)
        session.update(status="complete", url=None, payment_status="paid" if is_paid else "unpaid")
        self.emit("checkout.session.completed", session)
        return session

    def charge_of(self, session):
        return self.all("charge", payment_intent=session["payment_intent"])[0]

    def sum(self, meter, customer, start, end):
        return sum(value for timestamp, value in self.usage[meter, customer] if start <= timestamp < end)

    def periods(self, subscription):
        """The start and end of each month up to the present one, or up to the subscription's end."""
        anchors, periods = self.anchors[subscription["id"]], []
        for anchor, end in zip(anchors, [*anchors[1:], subscription["ended_at"]], strict=True):
            months = [(anchor, add_months(anchor, 1))]
            while months[-1][1] <= (end or self.now()):
                months.append((months[-1][1], add_months(anchor, len(months) + 1)))
            periods += [(start, min(stop, end or stop)) for start, stop in months]
        return periods
