import assert from "node:assert/strict";
import { reconcile, sum } from "../../../scripts/chaos/reconcile.ts";
import { failuresOf, noFaults } from "../../../scripts/chaos/report.ts";
import { FAULT_KINDS, planFaults } from "../../../scripts/chaos/schedule.ts";

const sighting = (name) => ({ key: `key-${name}`, id: `id-${name}`, digest: `digest-${name}` });
const accepted = [..."abcd"].map(sighting);
/** One handout a letter. A capital is one whose ack was cut off. */
const handed = (letters) => [...letters].map((l) => ({ ...sighting(l.toLowerCase()), acked: l === l.toLowerCase() }));
const clean = { ...sum([]), accepted: 4, received: 4 };

for (
  const [name, handouts, stored, counts] of [
    ["a clean run", handed("abcd"), 4, {}],
    ["a loss on the way", handed("abd"), 3, { received: 3, lost: 1 }],
    ["a loss inside the inbox", handed("abc"), 4, { received: 3, lost: 1 }],
    ["a swap", handed("acbd"), 4, { out_of_order: 1 }],
    ["a second copy", handed("abbcd"), 5, { repeated: 1 }],
    ["a cut-off ack", handed("aBCbcd"), 4, { handed_again: 2 }],
    ["a cut-off ack that did commit", handed("aBcd"), 4, {}],
    ["a second copy behind a cut-off ack", handed("aBCbcd"), 5, { repeated: 1, handed_again: 1 }],
    ["a confirmed ack that was forgotten", handed("abbcd"), 4, { repeated: 1 }],
    ["a loss and a copy that cancel out in the total", handed("abbd"), 4, { received: 3, lost: 1, repeated: 1 }],
    ["a retried send stored twice", [{ ...handed("a")[0], id: "other" }, ...handed("abcd")], 5, { repeated: 1 }],
    ["changed bytes", [...handed("abc"), { ...handed("d")[0], digest: "other" }], 4, { altered: 1 }],
    ["a message that nobody sent", handed("abxcd"), 5, { unexpected: 1 }],
    ["a row that was never handed out", handed("abcd"), 5, { unexpected: 1 }],
    ["a store that counts too few", handed("abcd"), 0, { unexpected: 4 }],
  ]
) {
  Deno.test(`the reconciliation tells ${name}`, () => {
    assert.deepEqual(reconcile({ accepted, handouts, stored }), { ...clean, ...counts });
  });
}

Deno.test("a run fails on any bad count, and when it proved nothing", () => {
  const failures = (lane = {}, reset = {}) => {
    const faults = noFaults();
    for (const kind of FAULT_KINDS) faults[kind] = { planned: 1, fired: 1, in_flight: 1 };
    Object.assign(faults.reset, reset);
    return failuresOf({ seed: 1, faults, problems: [], lanes: [{ name: "hub/batch", ...clean, ...lane }] });
  };
  assert.deepEqual(failures({ handed_again: 3 }), []);
  for (const name of ["lost", "repeated", "out_of_order", "altered", "unexpected"]) {
    assert.equal(failures({ [name]: 1 }).length, 1, name);
  }
  assert.deepEqual(failures({}, { fired: 0, in_flight: 0 }), ["The fault reset never fired."]);
  assert.deepEqual(failures({}, { in_flight: 0 }), ["The fault reset never met a message in flight."]);
  assert.deepEqual(failures({ accepted: 0, received: 0 }), ["Lane hub/batch carried nothing."]);
});

Deno.test("a seed fixes the schedule, which opens with every kind of fault", () => {
  assert.deepEqual(planFaults(5, 200), planFaults(5, 200));
  assert.notDeepEqual(planFaults(5, 200), planFaults(6, 200));
  assert.equal(planFaults(5, 200).length, 200);
  assert.deepEqual(new Set(planFaults(5, FAULT_KINDS.length).map(({ kind }) => kind)), new Set(FAULT_KINDS));
});
