// From a portal link to a cancelled subscription, with nothing but the gateway between the customer and Stripe.

import assert from "node:assert/strict";
import {
  admin,
  assertFits,
  bars,
  becomes,
  browse,
  button,
  call,
  gateway,
  panel,
  screenshot,
  setTime,
  shows,
} from "./harness.mjs";

const PHONE = { width: 360, height: 740 };
await admin("PUT", "/v1/tenants/globex", { name: "Globex Maps" });
const { url } = await admin("POST", "/v1/tenants/globex/portal-links");

async function stripe(control, body) {
  const response = await fetch(`${gateway.stripe}/test/${control}`, { method: "POST", body: JSON.stringify(body) });
  return (await response.json()).result;
}

/** The portal's rate limits start again with each minute of the gateway's clock, and usage goes to Stripe. */
let minute = 0;
const nextMinute = () => setTime(`2027-01-15T12:0${++minute}:00Z`);

await browse(
  async (page) => {
    const [limits, shop, dialog] = [panel(page, "Limits"), panel(page, "Plans and packs"), page.getByRole("dialog")];
    const sentToStripe = [];
    page.on("request", (request) => {
      if (request.url().startsWith(gateway.stripe))
        sentToStripe.push(request.url(), ...Object.values(request.headers()));
    });
    const hasPlan = (plan) => shows(page.locator(".tenant-head"), `${plan} plan`);
    const showsBars = (...expected) => becomes(() => bars(limits), expected);

    async function picture(name) {
      const size = page.viewportSize();
      await screenshot(page, `story-${name}`);
      await page.setViewportSize(PHONE);
      await assertFits(page);
      await screenshot(page, `story-${name}-phone`);
      await page.setViewportSize(size);
    }

    // Open the link, and create a key.
    await page.goto(url);
    await hasPlan("free");
    await button(page, "New key").click();
    await dialog.getByLabel("Name").fill("Production");
    await button(dialog, "Create key").click();
    const key = await dialog.getByLabel("Secret", { exact: true }).inputValue();
    await picture("1-key");
    await button(dialog, "Done").click();

    async function passes(most) {
      let passed = 0;
      while (passed < most && (await call(key, "GET", "/v1/maps")) === 200) passed++;
      return passed;
    }

    // Reach the cap.
    assert.equal(await passes(99), 3);
    await page.reload();
    await showsBars("credits: 3 of 3", "packs: 0 of 0", "overage: 0 of 0");
    await shows(panel(page, "Recent refusals"), "Limit credits: 3 of 3 used");
    await shows(shop, "pro plan: $29.00 per month, plus usage");
    await shows(shop, "100 credits, valid for 365 days");
    await picture("2-capped");

    // Upgrade.
    nextMinute();
    await button(shop, "Choose pro").click();
    await button(dialog, "Continue").click();
    await button(page, "Pay").click();
    await hasPlan("pro");
    await shows(shop, "Your plan");
    await showsBars("credits: 0 of 10", "packs: 0 of 0", "overage: 0 of 1,000,000");
    assert.equal(await passes(10), 10);

    // Buy a pack, which is spent before any overage.
    nextMinute();
    await button(shop, "Buy small").click();
    await picture("3-pack");
    await button(dialog, "Continue").click();
    await button(page, "Pay").click();
    await shows(panel(page, "Balances"), "100 of 100");
    assert.equal(await passes(100), 100);
    await showsBars("credits: 10 of 10", "packs: 0 of 0", "overage: 0 of 1,000,000");

    // Run into overage, as far as the customer's own cap. Stripe gets just those units.
    nextMinute();
    await button(page, "Set cap on overage").click();
    await dialog.getByLabel("Cap").fill("7");
    await button(dialog, "Set cap").click();
    await shows(panel(page, "Overage cap"), "capped at 7");
    assert.equal(await passes(99), 7);
    nextMinute();
    await becomes(async () => (await stripe("totals", {})).units, 7);
    await page.reload();
    await showsBars("credits: 10 of 10", "packs: 0 of 0", "overage: 7 of 7");
    await shows(shop, "Your plan");
    await shows(panel(page, "Daily use"), "in January 2027");
    await picture("4-overage");

    // Cancel.
    nextMinute();
    await button(shop, "Billing").click();
    await button(page, "Cancel subscription").click();
    await shows(page, "No subscription.");
    await page.getByRole("link", { name: "Return" }).click();
    await hasPlan("free");
    await button(shop, "Choose pro").waitFor();
    await panel(page, "Overage cap").waitFor({ state: "hidden" });
    assert.equal(await passes(1), 0);
    await picture("5-cancelled");
    assert.ok(
      sentToStripe.length && !sentToStripe.some((text) => text.includes("tgp_")),
      "Stripe never sees the token",
    );
  },
  { origins: [gateway.portal, gateway.stripe] },
);
