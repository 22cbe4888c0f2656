"""The routes of invoices and their items."""

from account import StripeError, listing, meter_of
from api import route


def created_since(objects, params):
    return [it for it in objects if it["created"] >= int(params.get("created", {}).get("gte", 0))]


@route("POST", "invoices/create_preview", "InvoiceCreatePreviewParams")
def preview_invoice(account, params):
    subscription = account.get("subscription", params["subscription"], 400)
    lines = []
    for price in [item["price"] for item in subscription["items"]["data"]]:
        period, meter = account.periods(subscription)[-1], meter_of(price)
        quantity = max(account.sum(meter, subscription["customer"], *period), 0) if meter else 1
        lines.append({"object": "line_item", "quantity": quantity, "amount": quantity * price["unit_amount"]})
    return {"object": "invoice", "lines": listing(lines), "total": sum(line["amount"] for line in lines)}


@route("GET", "invoices", "InvoiceListParams")
def list_invoices(account, params):
    found = account.all("invoice", customer=params.get("customer"), subscription=params.get("subscription"))
    return created_since(found, params)


@route("POST", "invoices", "InvoiceCreateParams")
def create_invoice(account, params):
    if account.get("customer", params["customer"], 400).get("deleted"):
        raise StripeError(400, f"No such customer: '{params['customer']}'")
    return account.invoice(params["customer"], status="draft", metadata=params.get("metadata", {}))


@route("GET", "invoiceitems", "InvoiceItemListParams")
def list_invoice_items(account, params):
    found = account.all("invoiceitem", customer=params.get("customer"), invoice=params.get("invoice"))
    return created_since(found, params)


@route("POST", "invoiceitems", "InvoiceItemCreateParams")
def create_invoice_item(account, params):
    invoice = account.get("invoice", params["invoice"], 400)["id"]
    fields = {"invoice": invoice, "description": params.get("description"), "metadata": params.get("metadata", {})}
    return account.invoice_item(params["customer"], int(params["amount"]), **fields)
