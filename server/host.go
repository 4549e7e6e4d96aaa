package server

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"winnow/internal/config"
)

// host implements commands.Host, without adding to what Server exports.
type host struct{ *Server }

func (h host) Config() *config.Config { return h.config.Load() }
func (h host) Loading() bool          { return h.loading.Load() }
func (h host) WriteError() error      { return h.keeper.WriteError() }
func (h host) Save() error            { return h.keeper.Save() }
func (h host) BackgroundSave() bool   { return h.keeper.BackgroundSave() }
func (h host) LastSave() time.Time    { return h.keeper.Status().LastSave }

func (h host) Configure(pairs []config.Pair, mayBlock bool) error {
	if slices.ContainsFunc(pairs, func(p config.Pair) bool { return strings.EqualFold(p.Name, "appendonly") }) {
		if !mayBlock {
			return errors.New("CONFIG SET appendonly is not allowed inside a transaction")
		}
		h.loggingMu.Lock()
		defer h.loggingMu.Unlock()
		if err := h.switchLog(pairs); err != nil {
			return err
		}
	}
	h.configMu.Lock()
	defer h.configMu.Unlock()
	cfg, err := h.config.Load().With(pairs...)
	if err == nil {
		h.store.SetMaxMemory(cfg.MaxMemory)
		h.config.Store(cfg)
	}
	return err
}

func (h host) switchLog(pairs []config.Pair) error {
	cfg, err := h.config.Load().With(pairs...)
	if err != nil {
		return err
	}
	if err := h.keeper.SetLogging(cfg.AppendOnly); err != nil {
		return fmt.Errorf("CONFIG SET failed (possibly related to argument 'appendonly') - %w", err)
	}
	return nil
}

func (h host) Shutdown(save bool) error {
	if st := h.keeper.Status(); save && (!st.Logging || st.WriteError != nil) && st.Unsaved > 0 {
		if err := h.keeper.Save(); err != nil {
			return fmt.Errorf("Errors trying to SHUTDOWN, which would lose data (SHUTDOWN NOSAVE stops anyway): %w", err)
		}
	}
	h.logger.Info().Bool("save", save).Msg("a client asked for a shutdown")
	go func() { _ = h.stop(save) }() // Close returns the error
	<-h.stopping
	return nil
}
