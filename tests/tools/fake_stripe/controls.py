"""`POST /test/NAME`: what a test does in place of a bank, a customer or bad luck. The JSON body is the arguments."""

import random

import webhooks


class Controls:
    def __init__(self, account, front, hooks):
        self.account, self.front, self.hooks = account, front, hooks

    def set(self, seed=None, **settings):
        """Sets attributes of the front, the account or the webhooks."""
        if seed is not None:
            self.front.random = random.Random(seed)
        for name, value in settings.items():
            setattr(next(it for it in [self.front, self.account, self.hooks] if hasattr(it, name)), name, value)

    def add_customers(self, count):
        for _ in range(count):
            self.account.add("customer", "cus", metadata={})

    def release(self, **how):
        self.hooks.release(**how)

    def sign(self, payload, age=0, secret=webhooks.SECRET):
        return webhooks.sign(payload, self.account.now() - age, secret)

    def pay(self, session, is_paid=True):
        return self.account.complete(self.account.get("checkout.session", session), is_paid)

    def clear_payment(self, session):
        session = self.account.get("checkout.session", session)
        session["payment_status"], self.account.charge_of(session)["paid"] = "paid", True
        self.account.emit("checkout.session.async_payment_succeeded", session)

    def refund(self, session, is_full=True):
        charge = self.account.charge_of(self.account.get("checkout.session", session))
        charge["refunded"] = is_full
        self.account.emit("charge.refunded", charge)

    def dispute(self, session, status):
        charge = self.account.charge_of(self.account.get("checkout.session", session))
        charge["disputed"] = True
        dispute = self.account.add("dispute", "dp", payment_intent=charge["payment_intent"], status=status)
        self.account.emit("charge.dispute.closed", dispute)

    def set_status(self, subscription, status):
        self.account.set_status(self.account.get("subscription", subscription), status)

    def move_anchor(self, subscription):
        self.account.move_anchor(self.account.get("subscription", subscription))

    def invoiced(self, subscription):
        """The units that each period's invoice has, on all meters together."""
        subscription = self.account.get("subscription", subscription)
        meters, customer = self.account.objects["billing.meter"], subscription["customer"]
        periods = self.account.periods(subscription)
        units = [sum(self.account.sum(meter, customer, *period) for meter in meters) for period in periods]
        return [*units[:-1], 0] if subscription["id"] in self.account.discarded else units

    def events(self, customer):
        """Each meter event's value."""
        return [value for key, events in self.account.usage.items() if key[1] == customer for _, value in events]

    def totals(self):
        return dict(self.account.totals)

    def report(self):
        front = self.front
        report = {"peaks": {**front.peaks}, "mismatches": front.mismatches, "undelivered": len(self.hooks.queue)}
        return {**front.counts, **report, "faults_left": len(front.next_faults), "busy": len(front.busy)}
