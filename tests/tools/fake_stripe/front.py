"""What lies between a call and its route: the key, rate limits, idempotency, paging, and faults on demand."""

import copy
import random
import threading
import time
from collections import Counter, defaultdict, deque
from urllib.parse import unquote

import forms
import invoices  # noqa: F401 (it adds its routes)
import stripe
from account import StripeError, listing
from api import ROUTES

METER_EVENTS = "/v1/billing/meter_events"
RATES = {"meter_events": 1000, "other": 100, "sandbox": 25}
SERVER_ERROR = StripeError(500, "Something went wrong.", "api_error").response


def too_many(reason):
    return StripeError(429, "Too many requests.", headers={"Stripe-Rate-Limited-Reason": reason})


class Front:
    """
    Faults strike the gateway and the SDK, and spare a test's own calls. They are:
    "400", "429" and "500", with no effect; "500_after" and "lost", where the effect comes first and then a 500 or
    nothing; "slow", where the response is late; and "late", where the effect is late too.
    """

    def __init__(self, account, lock):
        self.account, self.lock = account, lock
        self.is_down = False
        self.checks_requests = True
        self.largest_page = 100
        self.latency = 0
        self.stall = 1
        # Pairs of a path's start and a fault. Each is used once.
        self.next_faults = []
        self.fault_rate = 0
        self.random = random.Random(0)
        self.responses, self.busy = {}, set()
        self.arrivals = defaultdict(deque)
        self.counts, self.peaks, self.mismatches = Counter(), Counter(), []

    def call(self, method, path, text, headers):
        """A status, a body and headers, or None to close the connection."""
        params, agent = forms.decode(text), headers.get("User-Agent", "")
        is_client, key = agent.startswith(("tiergate/", "Stripe/")), headers.get("Idempotency-Key")
        lane = (params.get("event_name"), params.get("payload", {}).get("stripe_customer_id"))
        lane = lane if path == METER_EVENTS else threading.get_ident()
        with self.lock:
            self.counts["calls"] += is_client
            if is_client and self.is_down:
                return None
            try:
                handler, ids = self.find_route(method, path, params, text, headers)
                fault = self.admit(path, lane, headers) if is_client else None
            except StripeError as error:
                return error.response
            if key in self.responses:
                return self.replay(key, (path, text))
            self.busy.add(lane)
        time.sleep(self.stall if fault == "late" else self.latency)
        with self.lock:
            response = SERVER_ERROR if fault == "500" else self.carry_out(path, handler, params, ids)
            response = SERVER_ERROR if fault == "500_after" else response
            if key and response[0] != 400:
                self.responses[key] = ((path, text), response)
            self.busy.discard(lane)
        time.sleep(self.stall if fault == "slow" else 0)
        return None if fault == "lost" else response

    def find_route(self, method, path, params, text, headers):
        key = headers.get("Authorization", "").removeprefix("Bearer ")
        if not key.endswith("_of_the_fake"):
            raise StripeError(401, f"Invalid API Key provided: {key[:8]}****{key[-4:]}")
        is_gateway = headers.get("User-Agent", "").startswith("tiergate/")
        for known_method, pattern, sdk_params, handler in ROUTES:
            if known_method == method and (match := pattern.fullmatch(path)):
                faults = forms.type_faults(params, forms.sdk_type(sdk_params)) if self.checks_requests else []
                if is_gateway and self.checks_requests:
                    faults += forms.encoding_faults(text)
                    if headers.get("Stripe-Version") != stripe.api_version:
                        faults.append(f"the SDK's version is {stripe.api_version}")
                    self.mismatches += [f"{method} {path}: {fault}" for fault in faults]
                if faults:
                    raise StripeError(400, "; ".join(faults))
                return handler, [unquote(part) for part in match.groups()]
        self.mismatches += [f"there is no {method} {path}"] * is_gateway
        raise StripeError(404, f"Unrecognized request URL ({method}: {path}).")

    def admit(self, path, lane, headers):
        """Returns the fault that is to strike later."""
        bucket = "meter_events" if path == METER_EVENTS else "other"
        bucket = "sandbox" if "_test_" in headers["Authorization"] else bucket
        arrivals, now = self.arrivals[bucket], time.monotonic()
        arrivals.append(now)
        while arrivals[0] <= now - 1:
            arrivals.popleft()
        self.peaks[bucket] = max(self.peaks[bucket], len(arrivals))
        if len(arrivals) > RATES[bucket]:
            self.counts["over_rate"] += 1
            raise too_many("global-rate")
        if lane in self.busy:
            self.counts["at_once"] += 1
            raise too_many("resource-specific")
        fault = self.pick_fault(path)
        self.counts[f"fault_{fault}"] += 1
        if fault == "429":
            raise too_many("global-rate")
        if fault == "400":
            raise StripeError(400, "The test refuses this call.")
        return fault

    def pick_fault(self, path):
        for index, (start, _) in enumerate(self.next_faults):
            if path.startswith(start):
                return self.next_faults.pop(index)[1]
        if self.random.random() < self.fault_rate:
            return self.random.choice(["429", "500", "500_after", "lost", "slow", "late"])
        return None

    def replay(self, key, request):
        first_request, (status, body, _) = self.responses[key]
        if request != first_request:
            return StripeError(400, "This key was used with other parameters.", "idempotency_error").response
        self.counts["replayed"] += 1
        return status, body, {"Idempotent-Replayed": "true"}

    def carry_out(self, path, handler, params, ids):
        try:
            result = handler(self.account, params, *ids)
            return 200, copy.deepcopy(self.page(path, result, params) if isinstance(result, list) else result), {}
        except StripeError as error:
            self.counts["duplicates"] += "already exists" in error.response[1]["error"]["message"]
            return error.response

    def page(self, path, items, params):
        if "starting_after" in params:
            self.counts["later_pages"] += 1
            ids = [item["id"] for item in items]
            if params["starting_after"] not in ids:
                raise StripeError(400, "starting_after names no object of this list.")
            items = items[ids.index(params["starting_after"]) + 1 :]
        size = min(int(params.get("limit", 10)), self.largest_page)
        return {**listing(items[:size]), "has_more": len(items) > size, "url": path}
