import { StowlineError } from "../base/errors.ts";

/** The console's roles. A viewer changes nothing and sees no payload. */
export const ROLES = ["viewer", "admin"] as const;
export type UserRole = (typeof ROLES)[number];

/** A person who may use the console. */
export interface User {
  readonly name: string;
  readonly role: UserRole;
}

/** One login to the console. */
export interface ConsoleSession {
  readonly user: User;
  /** Proves that a form came from a page of this session. */
  readonly formToken: string;
}

/** Logs users in to the console, and out. */
export interface ConsoleSessions {
  /** Returns the new session's id. Fails with `unauthorized`, alike for a wrong name and a wrong password. */
  logIn(name: string, password: string, address: string): Promise<string>;
  /** The session with this id. Undefined once it has expired or ended. */
  resolve(id: string): Promise<ConsoleSession | undefined>;
  logOut(id: string): Promise<void>;
}

/** The name under which a user is audited. */
export function actorOfUser({ name }: Pick<User, "name">): string {
  return `user:${name}`;
}

export function isAdmin({ role }: User): boolean {
  return role === "admin";
}

/** Throws `forbidden` for a viewer. It guards every change, and the sight of a payload. */
export function checkAdmin(user: User): void {
  if (isAdmin(user)) return;
  throw new StowlineError("forbidden", `This takes the admin role, and ${user.name} is a viewer. Ask an admin.`);
}
