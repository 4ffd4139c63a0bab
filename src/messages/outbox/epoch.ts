import { utf8 } from "../../base/bytes/bytes.ts";
import { statIfPresent } from "../../base/files/io.ts";
import { isEpoch, MessageIds } from "../../base/message/message_id.ts";
import { isHeld, openLockFile, tryLock } from "../../store/lock.ts";

/**
 * The epoch of the ids that this process gives out. A node draws a new one at each start, since its store may have been
 * put back to an earlier state meanwhile. Commands beside a running node use the node's, so that a receiver can keep
 * their ids in the node's range. Among several hubs each process has its own, and there is no `path`.
 */
export class OutboxEpoch {
  #ids: MessageIds | undefined;
  #lock: Deno.FsFile | undefined;

  constructor(private readonly path: string | undefined) {}

  get ids(): MessageIds {
    return this.#ids ??= new MessageIds(this.#ofRunningNode());
  }

  /** True if an id is of this process's epoch. */
  includes(id: string): boolean {
    return id.startsWith(this.ids.epoch);
  }

  /** Draws a new epoch, since the store may have been put back to an earlier state. */
  renew(): void {
    this.#ids = new MessageIds();
  }

  /** For the node: offers its epoch to commands. The lock comes last, and says that the file is current. */
  share(): void {
    if (!this.path) return;
    try {
      using file = openLockFile(this.path);
      file.writeSync(utf8(this.ids.epoch));
      this.#lock ??= tryLock(this.path, "exclusive");
    } catch {
      // On a full disk, commands draw epochs of their own.
    }
  }

  /** Takes the offer back. */
  close(): void {
    this.#lock?.close();
    this.#lock = undefined;
  }

  #ofRunningNode(): string | undefined {
    try {
      if (!this.path || !statIfPresent(this.path) || !isHeld(this.path)) return undefined;
      const epoch = Deno.readTextFileSync(this.path);
      return isEpoch(epoch) ? epoch : undefined;
    } catch {
      return undefined;
    }
  }
}
