import assert from "node:assert/strict";
import { MQTT_SOURCE } from "../../../src/integrations/mqtt/settings.ts";
import { isFilter, matchesFilter, overlap, withoutCovered } from "../../../src/integrations/mqtt/topics.ts";

function paths(levels: string[], depth: number): string[] {
  if (depth === 1) return levels;
  return [...levels, ...levels.flatMap((level) => paths(levels, depth - 1).map((rest) => `${level}/${rest}`))];
}

Deno.test("overlapping and covered filters agree with trying every topic", () => {
  const topics = paths(["a", "$b", "c"], 4);
  const filters = paths(["a", "$b", "+", "#"], 3).filter(isFilter);
  const matched = new Map(filters.map((filter) => [filter, new Set(topics.filter((t) => matchesFilter(filter, t)))]));
  for (const [first, a] of matched) {
    for (const [second, b] of matched) {
      assert.equal(overlap(first, second), !a.isDisjointFrom(b), `${first} ${second}`);
      const kept = withoutCovered([first, second]).reduce((all, each) => all.union(matched.get(each)!), new Set());
      assert.equal(kept.size, a.union(b).size, `${first} ${second}`);
    }
  }
  assert.deepEqual(withoutCovered(["a/b", "a/#", "a/+/c", "a/#", "b"]), ["a/#", "b"]);
});

Deno.test("shared filters that cannot work are refused", () => {
  for (const filter of ["$share", "$share/g", "$share/g/", "$share//a", "$share/+/a"]) {
    assert(!isFilter(filter), filter);
  }
  assert(isFilter("$share/g/a/#"));
  assert.match(String(MQTT_SOURCE.conflict!({ topic: "$share/g/a/#, a/b" })), /would come twice/);
  assert(!MQTT_SOURCE.conflict!({ topic: "$share/g/a/#, b/#, b/c" }));
});
