package server

import (
	"errors"

	"winnow/internal/config"
)

// Reload gives a running server its settings again, as in Options, and rereads
// the files that they name. The winnow command calls it on SIGHUP.
//
// It applies the settings that differ from those last given and that CONFIG SET
// could change, and the templates. It logs each change, and each that needs a
// restart. After an error nothing has changed.
func (s *Server) Reload(settings map[string]string) error {
	if s.isStopping() || !s.gate.enter() {
		return errors.New("the server is stopping")
	}
	defer s.gate.leave()
	s.reloadMu.Lock()
	defer s.reloadMu.Unlock()
	err := s.reload(settings)
	if err != nil {
		s.logger.Error().Err(err).Msg("could not reload the settings: nothing has changed")
	}
	return err
}

// reload first reads and checks everything, and only then changes anything. The caller holds reloadMu.
func (s *Server) reload(settings map[string]string) error {
	given, err := config.Reparse(settings, s.given)
	if err != nil {
		return err
	}
	s.loggingMu.Lock()
	defer s.loggingMu.Unlock()
	next, changes, err := s.config.Load().Reloaded(s.given, given)
	if err != nil {
		return err
	}
	certs := s.certificates.Load()
	if certs != nil {
		if certs, err = loadCertificates(next, certs); err != nil {
			return err
		}
	}
	users, err := s.readUsers()
	if err != nil {
		return err
	}
	// Turning the log on takes a snapshot, which can fail, and for which no other lock may be held.
	if s.keeper != nil {
		if err := s.keeper.SetLogging(next.AppendOnly); err != nil {
			return err
		}
	}
	// Only a group can fail to take the users, and it has no keeper, so nothing has changed yet if it does.
	if err := s.reloadUsers(users); err != nil {
		return err
	}

	// The changes are worked out again, since a CONFIG SET may have come between.
	err = s.changeConfig(func(current *config.Config) (*config.Config, error) {
		next, _, err := current.Reloaded(s.given, given)
		return next, err
	})
	if err != nil {
		return err
	}
	s.given = given
	s.useCertificates(certs)
	s.logChanges(changes)
	s.warnOfDefaultUser()
	return nil
}

func (s *Server) logChanges(changes []config.Change) {
	for _, c := range changes {
		event, message := s.logger.Info(), "changed a setting"
		if c.NeedsRestart {
			event.Discard()
			event, message = s.logger.Warn(), "a setting has changed that takes effect only after a restart"
		}
		if c.Value != "" {
			event = event.Str("value", c.Value)
		}
		event.Str("setting", c.Name).Msg(message)
	}
	s.logger.Info().Int("changes", len(changes)).Msg("reloaded the settings")
}

// changeConfig replaces the settings by what change makes of them, unless it fails.
func (s *Server) changeConfig(change func(current *config.Config) (*config.Config, error)) error {
	s.configMu.Lock()
	defer s.configMu.Unlock()
	cfg, err := change(s.config.Load())
	if err == nil {
		s.store.SetMaxMemory(cfg.MaxMemory)
		s.config.Store(cfg)
	}
	return err
}
