import assert from "node:assert/strict";
import fc from "fast-check";
import type { ChannelPosition, ChannelStore } from "../../../src/channels/channel.ts";
import { type Factory, suite } from "./subject.ts";

const AFTER_ARRIVAL = { consumers: [], ordered: true, keep_ms: null, confirm: false };

export const namesIn = (channels: ChannelStore) => channels.list().map(({ name }) => name);

export function channelStoreContract(name: string, factory: Factory<ChannelStore>) {
  const test = suite(`channels, ${name}`, factory);

  test("adds at the end or at a place, and updates only what it is given", async (channels) => {
    await channels.add("b", { ttl_ms: 5 }, "test");
    await channels.add("d", {}, "test");
    await channels.add("a", {}, "test", "first");
    await channels.add("c", {}, "test", { before: "d" });
    assert.deepEqual(namesIn(channels), ["a", "b", "c", "d"]);
    await channels.update("b", { drop_oldest: true, ttl_ms: undefined }, "test");
    assert.deepEqual(channels.get("b"), {
      name: "b",
      ttl_ms: 5,
      drop_oldest: true,
      max_bytes: null,
      compress: true,
      ...AFTER_ARRIVAL,
    });
    await channels.update("b", { ttl_ms: null }, "test");
    assert.deepEqual(channels.get("b"), {
      name: "b",
      ttl_ms: null,
      drop_oldest: true,
      max_bytes: null,
      compress: true,
      ...AFTER_ARRIVAL,
    });
  });

  test("a change that is refused changes nothing", async (channels) => {
    await channels.add("a", {}, "test");
    await assert.rejects(channels.add("a", { ttl_ms: 1 }, "test"), { code: "conflict" });
    await assert.rejects(channels.add("a b", {}, "test"), { code: "invalid_request" });
    await assert.rejects(channels.add("b", {}, "test", { after: "x" }), { kind: "not_found" });
    await assert.rejects(channels.move("a", { before: "x" }, "test"), { kind: "not_found" });
    await assert.rejects(channels.move("x", "first", "test"), { kind: "not_found" });
    await assert.rejects(channels.update("x", {}, "test"), { kind: "not_found" });
    await assert.rejects(channels.remove("x", "test"), { kind: "not_found" });
    assert.deepEqual(channels.list(), [{
      name: "a",
      ttl_ms: null,
      drop_oldest: false,
      max_bytes: null,
      compress: true,
      ...AFTER_ARRIVAL,
    }]);
  });

  test("random adds, moves and removals leave the order that an array would have", async (channels) => {
    const model: string[] = [];
    const steps = fc.tuple(
      fc.constantFrom(..."abcdefg"),
      fc.constantFrom("first", "last", "before", "after", "remove"),
    );
    for (const [[name, verb], pick] of fc.sample(fc.tuple(steps, fc.nat()), { seed: 3, numRuns: 400 })) {
      const [anchor, from] = [model[pick % model.length], model.indexOf(name)];
      if (verb === "remove" ? from < 0 : !anchor && verb !== "first") continue;
      if (from >= 0) model.splice(from, 1);
      if (verb === "remove") await channels.remove(name, "test");
      else {
        const place = (verb === "first" || verb === "last" ? verb : { [verb]: anchor }) as ChannelPosition;
        await (from < 0 ? channels.add(name, {}, "test", place) : channels.move(name, place, "test"));
        const beside = anchor === name ? from : model.indexOf(anchor!) + Number(verb === "after");
        model.splice(verb === "first" ? 0 : verb === "last" ? model.length : beside, 0, name);
      }
      assert.deepEqual([namesIn(channels), channels.verify()], [model, undefined]);
    }
    await channels.repair("test");
    assert.deepEqual(namesIn(channels), model);
  });
}
