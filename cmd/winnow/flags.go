package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
)

// A parsedFlag is a flag that its own function reads into a variable.
type parsedFlag[T any] struct {
	into  *T
	parse func(string) (T, error)
	text  string
}

func (f *parsedFlag[T]) String() string { return f.text }
func (f *parsedFlag[T]) Type() string   { return "value" }

func (f *parsedFlag[T]) Set(text string) (err error) {
	f.text = text
	*f.into, err = f.parse(text)
	return err
}

// addParsed adds a parsedFlag. With an empty fallback the variable stays zero until the flag is given.
func addParsed[T any](cmd *cobra.Command, into *T, name, fallback string, parse func(string) (T, error), usage string) {
	flag := &parsedFlag[T]{into: into, parse: parse}
	if fallback != "" {
		if err := flag.Set(fallback); err != nil {
			panic(fmt.Sprintf("the default of --%s: %v", name, err))
		}
	}
	cmd.Flags().Var(flag, name, usage)
}

// notEmpty catches a shell variable that was not set, which would pass for a flag not given.
func notEmpty(text string) (string, error) {
	if text == "" {
		return "", errors.New("must not be empty")
	}
	return text, nil
}
