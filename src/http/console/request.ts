import type { Context, Hono } from "hono";
import { html } from "hono/html";
import type { HttpEnv } from "../server/handler.ts";
import { totalOf } from "../../messages/mailbox.ts";
import { actorOfUser, type ConsoleSession, isAdmin } from "../../users/user.ts";
import type { ConsoleDeps } from "./deps.ts";
import { type Html, type HtmlContent, link } from "./format.ts";
import { type ConsolePage, inside, type MenuSection } from "./layout.ts";
import type { Notices } from "./notices.ts";
import { anchor, badge, hidden } from "./parts.ts";

/** The name of the field that carries a form's token. */
export const FORM_TOKEN = "csrf";

/** What the console's middleware leaves on a request for its routes. */
export interface ConsoleEnv extends HttpEnv {
  /** `request` is set once the session is known. */
  Variables: { form: URLSearchParams; request: ConsoleRequest };
}
export type ConsoleApp = Hono<ConsoleEnv>;
export type ConsoleContext = Context<ConsoleEnv>;

/** A page that asks before a change. `verb` labels its button, and `cancel` is where no leads. */
export interface Question {
  readonly title: string;
  readonly section: MenuSection;
  readonly consequence: HtmlContent;
  readonly verb: string;
  readonly cancel: string;
}

/** One request of a user who has logged in, and the ways to answer it. */
export class ConsoleRequest {
  readonly query: URLSearchParams;
  /** Empty unless it is a POST. */
  readonly form: URLSearchParams;
  readonly actor: string;
  /** Whether to show an admin's controls. The guard is what refuses. */
  readonly isAdmin: boolean;

  constructor(
    private readonly c: ConsoleContext,
    readonly session: ConsoleSession,
    private readonly deps: ConsoleDeps,
    private readonly notices: Notices,
  ) {
    this.query = new URL(c.req.url).searchParams;
    this.form = c.var.form;
    this.actor = actorOfUser(session.user);
    this.isAdmin = isAdmin(session.user);
  }

  /** Whether this form is the yes to `ask`. */
  get isConfirmed(): boolean {
    return this.form.has("confirmed");
  }

  /** A form field's value, or "" if it is missing. */
  field(name: string): string {
    return this.form.get(name) ?? "";
  }

  /** A form that posts to `action`, with the session's token and the hidden fields. */
  post(action: string, fields: Readonly<Record<string, string>>, body: HtmlContent, style = "row"): Html {
    const inputs = hidden(Object.entries({ ...fields, [FORM_TOKEN]: this.session.formToken }));
    return html`<form method="post" action="${action}" class="${style}">${inputs}${body}</form>`;
  }

  /** Answers with a page in the common frame. */
  async page(page: ConsolePage): Promise<Response> {
    const { outbox, inbox, role, nodeName } = this.deps;
    const { user, formToken } = this.session;
    // The count is a nicety: an error page has to show even when the store cannot be read.
    const lanes = await Promise.all([outbox.lanes(), inbox.lanes()]).catch(() => []);
    const logOut = this.post(link("/logout"), {}, html`<button class="plain">Log out</button>`);
    return await inside(page, {
      node: nodeName() === role ? role : `${role} ${nodeName()}`,
      deadLetters: totalOf<"dead_letter">(lanes.flat(), "dead_letter"),
      account: [html`<span class="who">${user.name} ${badge("quiet", user.role)}</span>`, logOut],
      // A live page in another tab must not take it.
      notice: !this.c.req.header("stowline-refresh") && this.notices.take(formToken),
    });
  }

  /** Asks before a change that is hard to undo. Saying yes posts the same form again, confirmed. */
  ask({ title, section, consequence, verb, cancel }: Question): Promise<Response> {
    const { pathname, search } = new URL(this.c.req.url);
    const same = hidden([...this.form].filter(([name]) => name !== FORM_TOKEN));
    const buttons = [same, html`<button class="danger solid">${verb}</button>`, anchor(cancel, "Cancel", "button")];
    const form = this.post(pathname + search, { confirmed: "yes" }, buttons);
    return this.page({
      title,
      section,
      body: html`<section class="card padded slim"><p>${consequence}</p>${form}</section>`,
    });
  }

  /** Ends a change: goes to a page, which shows the notice once. */
  done(href: string, notice: HtmlContent): Response {
    this.notices.leave(this.session.formToken, notice);
    return this.c.redirect(href, 303);
  }
}
