import type { Context, Hono } from "hono";
import type * as v from "valibot";
import { MIB } from "../../base/bytes/bytes.ts";
import { decodeText } from "../../base/text/text.ts";
import type { Peer } from "../../peers/peer.ts";
import type { RequestBody } from "../server/body.ts";
import type { MemoryShare } from "../server/memory_budget.ts";
import type { HttpEnv } from "../server/handler.ts";
import type { AccessControl, LongRequest } from "./access_control.ts";
import { checkFields } from "./fields.ts";
import { parseObject } from "./json.ts";
import { parseQuery } from "./query.ts";
import type { FieldsSchema, Route } from "./route.ts";

const FIELDS_LIMIT = { maxBytes: MIB, advice: "for this route. Send fewer receipts at a time." };

/** One request to a route, from a caller that has one of the route's scopes. */
export class RouteCall<Fields extends FieldsSchema = FieldsSchema, Query extends FieldsSchema = FieldsSchema> {
  constructor(
    readonly c: Context<HttpEnv>,
    private readonly route: Route<Fields, Query>,
    private readonly access: AccessControl,
  ) {}

  get body(): RequestBody {
    return this.c.env.body;
  }

  /** The request's share of memory. A route takes room here for an answer that may be large. */
  get memory(): MemoryShare {
    return this.c.env.memory;
  }

  /** The caller, with the rights that it has at this moment. Throws if it has lost the route's scopes since. */
  peer(): Peer {
    return this.access.admit(this.c.req.raw, this.c.env, this.route.scopes);
  }

  /** Makes this a long poll or a stream, which ends when its caller's rights change or the node shuts down. */
  keepOpen(): LongRequest {
    return this.access.admitLong(this.c.req.raw, this.c.env, this.route.scopes);
  }

  /** The part of the path that the route calls `:name`. */
  param(name: string): string {
    return this.c.req.param(name)!;
  }

  /** The parameters, checked against the route's `query`. An empty one counts as absent. */
  query(): v.InferOutput<Query> {
    const { query, byteParameters } = this.route;
    return checkFields(query!, parseQuery(this.c.req.url, Object.keys(query!.entries), byteParameters));
  }

  /** Reads the body, and checks it against the route's `fields`. An empty body counts as `{}`. */
  async fields(): Promise<v.InferOutput<Fields>> {
    const schema = this.route.fields!;
    const text = decodeText(await this.body.bytes(FIELDS_LIMIT), "The body", "invalid_request");
    return checkFields(schema, parseObject(text.trim() || "{}", Object.keys(schema.entries)));
  }
}

/** The API's routes. It serves each, refuses callers without its scopes, and keeps its description. */
export class Router {
  readonly routes: Route[] = [];

  constructor(
    private readonly app: Hono<HttpEnv>,
    private readonly access: AccessControl,
  ) {}

  /** Adds a route. That can be done until the first request. */
  add<Fields extends FieldsSchema, Query extends FieldsSchema>(
    route: Route<Fields, Query>,
    handle: (call: RouteCall<Fields, Query>) => Response | Promise<Response>,
  ): void {
    this.routes.push(route);
    this.app.on(route.method, route.path, (c) => {
      const call = new RouteCall(c, route, this.access);
      if (route.scopes.length > 0) call.peer();
      return handle(call);
    });
  }
}
